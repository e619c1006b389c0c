# SIZEWISE_SECRET=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up --build
#
# Dispatchers on 8080 and 8081, their status pages on 8180 and 8181, Locust on 8089, Prometheus on 9090 and
# Grafana on 3000, all on the host's loopback address.
name: sizewise

x-sizewise: &sizewise
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped

x-member: &member
  <<: *sizewise
  environment:
    SIZEWISE_SECRET: ${SIZEWISE_SECRET:?set it to any long random text}
  stop_grace_period: 35s # More than the 30 s that a process may spend on draining.
  healthcheck:
    test: [CMD, python3, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9100/readyz')"]
    interval: 10s
    start_period: 20s

x-dispatcher: &dispatcher
  <<: *member
  command: [dispatcher, "--listen=0.0.0.0:8080", "--admin=0.0.0.0:9100", "--worker=dns:worker:9000", --grace=30s]
  depends_on: [worker] # So that dispatchers stop first. They can start in any order.
  networks:
    default:
      aliases: [dispatcher]

services:
  worker:
    <<: *member
    command: [worker, "--listen=0.0.0.0:9000", "--admin=0.0.0.0:9100", "--speed=0.25", --grace=30s]
    deploy:
      replicas: 4

  dispatcher-1:
    <<: *dispatcher
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8180:9100"]

  dispatcher-2:
    <<: *dispatcher
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:8181:9100"]

  locust:
    <<: *sizewise
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args: { PACKAGE: ".[locust]" }
    entrypoint: [sh, -c, 'exec locust -f "$$(python -m sizewise.loadgen.locustpath)" "$$@"', locust]
    command:
      - --host=http://dispatcher-1:8080,http://dispatcher-2:8080
      - --web-host=0.0.0.0
      - --web-port=8089
      - --load=0.7
      - --capacity=1 # Four workers of speed 0.25.
    ports: ["127.0.0.1:8089:8089"]

  prometheus:
    image: prom/prometheus:v3.5.0
    command: [--config.file=/etc/sizewise/compose.yml, --storage.tsdb.path=/prometheus]
    volumes: ["./prometheus:/etc/sizewise:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_PATHS_CONFIG: /etc/sizewise/grafana.ini
      GF_PATHS_PROVISIONING: /etc/sizewise/provisioning
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/sizewise/dashboards/sizewise.json
      DASHBOARDS_PATH: /etc/sizewise/dashboards
      PROMETHEUS_URL: http://prometheus:9090
    volumes: ["./grafana:/etc/sizewise:ro"]
    ports: ["127.0.0.1:3000:3000"]
