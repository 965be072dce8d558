# Build from the repository's root: docker build -f workers/Dockerfile .
FROM python:3.11-slim
COPY pyproject.toml README.md LICENSE /src/
COPY coded_runtime /src/coded_runtime
COPY workers/entrypoint.py /app/
RUN pip install --no-cache-dir "/src[hdf5,zarr,parquet,remote]" && chmod -R a+rX /app
ENV PYTHONUNBUFFERED=1
USER 1000:1000
ENTRYPOINT ["python", "/app/entrypoint.py"]
