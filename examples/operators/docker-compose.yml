# The shape of a private deployment: three operators, w1, w2 and w3, with three machines and one key each. An operator
# gets one share of an encoding, and passes run side by side on its machines. One host only simulates that.
#
#   docker compose up
#   docker compose run --rm -T --no-deps client sdgmm gram - < data.csv

x-service: &service
  build:
    context: ../..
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
    interval: 10s
    timeout: 10s
    start_period: 2m
  stop_grace_period: 30s

x-operator: &operator
  <<: *server
  command: sdgmm worker --listen 0.0.0.0:50051 --health-listen 127.0.0.1:8081 --threads 1 --tls /certs/worker
  deploy:
    replicas: 3
  read_only: true

services:
  certs:
    <<: *service
    command:
      - sh
      - -ec
      - |
        sdgmm certs /certs --host master
        for name in w1 w2 w3; do sdgmm certs /certs --add-worker $$name --host $$name; done
    network_mode: none
    volumes:
      - ca:/certs/ca
      - master:/certs/master
      - client:/certs/client
      - w1:/certs/w1
      - w2:/certs/w2
      - w3:/certs/w3

  w1:
    <<: *operator
    volumes: ["w1:/certs/worker:ro"]

  w2:
    <<: *operator
    volumes: ["w2:/certs/worker:ro"]

  w3:
    <<: *operator
    volumes: ["w3:/certs/worker:ro"]

  master:
    <<: *server
    command: >-
      sdgmm master --listen 0.0.0.0:50050 --health-listen 127.0.0.1:8081 --tls /certs/master
      --workers w1:50051,w2:50051,w3:50051
    volumes: ["master:/certs/master:ro"]

  client:
    <<: *service
    command: sdgmm status
    depends_on:
      master: {condition: service_healthy}
      w1: {condition: service_healthy}
      w2: {condition: service_healthy}
      w3: {condition: service_healthy}
    environment:
      SDGMM_MASTER: master:50050
      SDGMM_TLS: /certs/client
    init: true
    volumes: ["client:/certs/client:ro"]

networks:
  default:
    internal: true

volumes:
  ca:
  master:
  client:
  w1:
  w2:
  w3:
