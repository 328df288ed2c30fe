# The demo with Mosquitto, InfluxDB and Grafana: docker compose -f config/compose.yaml up
# Grafana is then at http://127.0.0.1:3000. The demo's own page and password are in its log.
name: plumbwatch-demo
services:
  mosquitto:
    image: eclipse-mosquitto:2
    command: mosquitto -c /mosquitto-no-auth.conf
    ports: ["127.0.0.1:1883:1883"]
  influxdb:
    image: influxdb:1.8
    environment:
      INFLUXDB_DB: plumbwatch
  grafana:
    image: grafana/grafana:11.6.0
    environment:
      INFLUXDB_URL: http://influxdb:8086
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/var/lib/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
  demo:
    build:
      context: ..
      dockerfile_inline: |
        FROM python:3.13-slim
        COPY . /source
        RUN pip install /source
    command: plumbwatch demo --listen 0.0.0.0:8080 --mqtt mqtt://mosquitto:1883 --influxdb http://influxdb:8086
    depends_on: [mosquitto, influxdb]
    ports: ["127.0.0.1:8080:8080"]
