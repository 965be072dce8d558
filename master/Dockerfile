# Build from the repository's root: docker build -f master/Dockerfile .
FROM python:3.11-slim
COPY pyproject.toml README.md LICENSE /src/
COPY coded_runtime /src/coded_runtime
COPY master/entrypoint.py master/prepare.py /app/
RUN pip install --no-cache-dir "/src[formats,plot,metrics]" && chmod -R a+rX /app
ENV PYTHONUNBUFFERED=1 MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["python", "/app/entrypoint.py"]
