# `docker compose up --build --abort-on-container-failure` solves the example job, writes ./output,
# and ends with the master's exit code. podman-compose takes the same arguments.
# The CODED_* settings come from the environment or from .env; see docs/deployment.md.

x-confined: &confined
  user: "${CODED_USER:-1000:1000}"
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Docker creates volumes and missing folders as root, so root must hand them over.
  # This is its only task: it has no network, sees no data, and ends before the master starts.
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
    # Nothing may depend on the master: podman would start it again if its job had already ended.
    depends_on:
      setup: {condition: service_completed_successfully}
      worker: {condition: service_started}
    environment:
      CODED_WORKERS: "${CODED_WORKERS:-4}"
      # Not a `command`, which podman-compose would split into words before it fills in the setting.
      CODED_JOB: >-
        ${CODED_JOB:-lasso table.csv --target y --alpha 0.02 --intercept --scheme sequential
        && lasso table.csv --target y --alpha 0.02 --intercept
        --out /output/default-x.csv --report /output/default-run.json}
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
      mode: replicated  # the default, but podman-compose reads `replicas` only beside it
      replicas: ${CODED_WORKERS:-4}
    environment:
      CODED_WORKERS: "${CODED_WORKERS:-4}"
      CODED_STAY: "${CODED_STAY:-0}"
    volumes:
      - worker-key:/keys/worker:ro
      - job-lock:/job-lock:ro
      - "${CODED_DATA:-./master/example}:/data:ro"

networks:
  default:
    internal: true

volumes:
  master-key:
  worker-key:
  # Always empty. The master locks it while it lives, which starts and ends the workers.
  job-lock:
