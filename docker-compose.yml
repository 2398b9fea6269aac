# docker compose up                      the server
# docker compose --profile simulator up  the server, and one simulated scan
# docker compose --profile gadgetron up  the server, and Gadgetron on port 9003 (set GADGETRON_IMAGE)
services:
  server:
    build: .
    command: [serve, --host, 0.0.0.0, --config, demo, --publish, "tcp://0.0.0.0:5556", --events, "tcp://0.0.0.0:5558", --out, /results]
    # Loopback only: none of them has authentication. 9003 is Gadgetron's, which shares this network.
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:5556:5556", "127.0.0.1:5558:5558", "127.0.0.1:9003:9003"]
    volumes: ["results:/results", "cache:/cache"]
    healthcheck:
      # The port is open while the kernels compile, but only a warm server answers an MRD close (04 00).
      test: [CMD, python, -c, "import socket; s = socket.create_connection(('127.0.0.1', 9002), 2); s.sendall(bytes([4, 0])); assert s.recv(1) == bytes([4])"]
      interval: 10s
      start_period: 180s

  simulator:
    build: .
    profiles: [simulator]
    command: [simulate, --connect, "server:9002"]
    volumes: ["results:/results", "cache:/cache"]
    depends_on:
      server: { condition: service_healthy }

  # Clients send it config/knav_connect.xml, whose 127.0.0.1:9002 is then the server.
  gadgetron:
    image: ${GADGETRON_IMAGE:-gadgetron}
    profiles: [gadgetron]
    command: [-p, "9003"]
    network_mode: service:server
    depends_on:
      server: { condition: service_healthy }

volumes:
  results:
  cache:
