# A study, with each party in a container that sees only its own key and data. The tables are made up.
# Each owner has a network of its own, on which it can reach nothing but the university.
#
#   docker compose up

x-service: &service
  build:
    context: ../..
    args:
      BASE_IMAGE: ${SDGMM_BASE_IMAGE:-python:3.11-slim}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  read_only: true
  tmpfs: [/tmp]

services:
  hospital:
    <<: *service
    command: sh /party.sh hospital --data /data/hospital.csv
    networks: [hospital]
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - hospital:/private
      - ./hospital.csv:/data/hospital.csv:ro

  insurer:
    <<: *service
    command: sh /party.sh insurer --data /data/insurer.csv
    networks: [insurer]
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - insurer:/private
      - ./insurer.csv:/data/insurer.csv:ro

  university:
    <<: *service
    command: sh /party.sh university --listen 0.0.0.0:50051 -o results.json
    networks: [hospital, insurer]
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - university:/private

networks:
  hospital:
    internal: true
  insurer:
    internal: true

volumes:
  certificates:
  hospital:
  insurer:
  university:
