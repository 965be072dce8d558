# `docker compose up --build --abort-on-container-failure` solves the example job, writes ./output,
# and ends with the master's exit code.
# The CODED_* settings come from the environment or from .env; see docs/deployment.md.

x-confined: &confined
  user: "${CODED_USER:-1000:1000}"
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Docker creates volumes and missing folders as root, so root must hand them over.
  # This is its only task: it has no network, sees no data, and ends before the others start.
  setup:
    <<: *confined
    build: {context: ., dockerfile: master/Dockerfile}
    entrypoint: [python, /app/prepare.py]
    user: "0:0"
    cap_add: [CHOWN]
    network_mode: none
    environment:
      CODED_USER: "${CODED_USER:-1000:1000}"
    volumes:
      - master-key:/keys/master
      - worker-key:/keys/worker
      - "${CODED_OUTPUT:-./output}:/output"

  master:
    <<: *confined
    build: {context: ., dockerfile: master/Dockerfile}
    command: "${CODED_JOB:-lasso table.csv --target y --alpha 0.02 --intercept --scheme sequential}"
    depends_on:
      setup: {condition: service_completed_successfully}
    environment:
      CODED_WORKERS: "${CODED_WORKERS:-4}"
      CODED_DELAY: "${CODED_DELAY-exp:0.005}"
    volumes:
      - master-key:/keys/master:ro
      - job-lock:/job-lock:ro
      - "${CODED_DATA:-./master/example}:/data:ro"
      - "${CODED_OUTPUT:-./output}:/output"

  worker:
    <<: *confined
    build: {context: ., dockerfile: workers/Dockerfile}
    deploy:
      replicas: ${CODED_WORKERS:-4}
    depends_on:
      master: {condition: service_started}
    environment:
      CODED_WORKERS: "${CODED_WORKERS:-4}"
    volumes:
      - worker-key:/keys/worker:ro
      - job-lock:/job-lock:ro

networks:
  default:
    internal: true

volumes:
  master-key:
  worker-key:
  # Always empty. The master locks it while it lives, which tells the workers when to end.
  job-lock:
