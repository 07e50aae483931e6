# Both sides on one machine. A licensee needs only the first two services, and a vendor only the
# last two. docs/containers.md has the commands.
name: meterd

x-locked-down: &locked-down
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-meterd: &meterd
  <<: *locked-down
  build: {context: .., dockerfile: packaging/Containerfile}

services:
  mosquitto:
    <<: *locked-down
    image: eclipse-mosquitto:2
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - broker-log:/mosquitto/log

  sidecar:
    <<: *meterd
    # The broker's user, who alone may read its log.
    user: "1883:1883"
    depends_on: [mosquitto]
    environment:
      METERD_INVITE: ${METERD_INVITE:-}
      METERD_MOSQUITTO_LOG: /mosquitto/log/mosquitto.log
      METERD_PROBE: mosquitto:1883
    volumes:
      - site:/var/lib/meterd
      - broker-log:/mosquitto/log:ro

  receiver:
    <<: *meterd
    command: [sh, -c, "meterd receiver init /var/lib/meterd && exec meterd receiver run"]
    depends_on:
      postgres: {condition: service_healthy}
    environment:
      METERD_CONF: /var/lib/meterd
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in packaging/.env}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8470/healthz')"]
      interval: 10s
    ports: ["127.0.0.1:8470:8470"]
    # The loader keeps a large load in a temporary file.
    tmpfs: [/tmp]
    volumes:
      - receiver:/var/lib/meterd
      - ./receiver.yaml:/var/lib/meterd/receiver.yaml:ro

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: meterd
      POSTGRES_DB: usage
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in packaging/.env}
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, meterd, -d, usage]
      interval: 5s
    volumes:
      - database:/var/lib/postgresql/data

volumes:
  broker-log:
  site:
  receiver:
  database:
