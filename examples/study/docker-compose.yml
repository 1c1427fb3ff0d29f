# A study, with each party in a container that sees only its own key and data. The tables are made up.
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

services:
  hospital:
    <<: *service
    command: sh /party.sh hospital --data /data/hospital.csv
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - hospital:/private
      - ./hospital.csv:/data/hospital.csv:ro

  insurer:
    <<: *service
    command: sh /party.sh insurer --data /data/insurer.csv
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - insurer:/private
      - ./insurer.csv:/data/insurer.csv:ro

  university:
    <<: *service
    command: sh /party.sh university -o summary.json
    volumes:
      - ./party.sh:/party.sh:ro
      - certificates:/study
      - ./study.toml:/study/study.toml:ro
      - university:/private

networks:
  default:
    internal: true

volumes:
  certificates:
  hospital:
  insurer:
  university:
