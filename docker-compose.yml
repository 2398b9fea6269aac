# docker compose up                      the server
# docker compose --profile simulator up  the server, and one simulated scan
services:
  server:
    build: .
    command: [serve, --host, 0.0.0.0, --config, demo, --publish, "tcp://0.0.0.0:5556", --out, /results]
    # Loopback only: MRD has no authentication.
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:5556:5556"]
    volumes: ["results:/results"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 9002), 2).close()"]
      interval: 10s
      start_period: 60s

  simulator:
    build: .
    profiles: [simulator]
    command: [simulate, --connect, "server:9002"]
    volumes: ["results:/results"]
    depends_on:
      server: { condition: service_healthy }

volumes:
  results:
