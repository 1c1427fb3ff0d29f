# A master and N workers over mutual TLS, and a client that runs a demonstration. See docs/deployment.md.
#
#   SDGMM_REPLICAS      how many workers (9); `--scale worker=N` does the same
#   SDGMM_SLOW_SECONDS  how late the first worker answers (1)
#   SDGMM_LOG_LEVEL     info makes the services log every job (warning)
#   SDGMM_BASE_IMAGE    what to build on (the official slim Python)
#
# One host holds every share, so this simulates a deployment and hides nothing from that host.

# No service names an image. Each gets its own tag, so builds cannot race for a tag, and Compose has nothing
# to look for in a registry.
x-service: &service
  build:
    context: .
    args:
      BASE_IMAGE: ${SDGMM_BASE_IMAGE:-python:3.11-slim}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-server: &server
  <<: *service
  depends_on:
    certs:
      condition: service_completed_successfully
  healthcheck:
    test: [CMD, python, /opt/compose/probe.py]
    # Each probe starts an interpreter, and one host runs them all.
    interval: 10s
    timeout: 10s
    start_period: 2m
  # Longer than the 25 s for which a service drains.
  stop_grace_period: 30s

services:
  # The only container that sees the CA's key. On later runs it keeps what is there.
  certs:
    <<: *service
    command: sh -c 'sdgmm certs /certs --host master,worker > /dev/null'
    network_mode: none
    volumes:
      - ca:/certs/ca
      - master:/certs/master
      - worker:/certs/worker
      - client:/certs/client

  master:
    <<: *server
    command: >-
      sdgmm master --listen 0.0.0.0:50050 --health-listen 127.0.0.1:8081 --workers pool:worker:50051
      --log-level ${SDGMM_LOG_LEVEL:-warning}
    environment:
      SDGMM_TLS: /certs/master
    volumes:
      - master:/certs/master:ro

  worker:
    <<: *server
    build:
      context: .
      args:
        BASE_IMAGE: ${SDGMM_BASE_IMAGE:-python:3.11-slim}
        PACKAGES: worker
    command: >-
      sh /opt/compose/replica.sh --listen 0.0.0.0:50051 --health-listen 127.0.0.1:8081 --threads 1
      --log-level ${SDGMM_LOG_LEVEL:-warning}
    deploy:
      replicas: ${SDGMM_REPLICAS:-9}
    environment:
      SDGMM_TLS: /certs/worker
      SLOW_SECONDS: ${SDGMM_SLOW_SECONDS:-1}
    read_only: true
    volumes:
      - worker:/certs/worker:ro

  # For your own file: docker compose run --rm -T --no-deps client sdgmm gram - < data.csv
  client:
    <<: *service
    command: python /opt/compose/demo.py
    depends_on:
      master:
        condition: service_healthy
      worker:
        condition: service_healthy
    environment:
      SDGMM_MASTER: master:50050
      SDGMM_TLS: /certs/client
      SLOW_SECONDS: ${SDGMM_SLOW_SECONDS:-1}
    # Python as process 1 would ignore the signal that stops it.
    init: true
    volumes:
      - client:/certs/client:ro

networks:
  default:
    internal: true

volumes:
  ca:
  master:
  worker:
  client:
