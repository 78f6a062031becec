# On each receiver:  docker compose up -d receive
# On the sender:     docker compose up -d serve
# Both read /etc/idnc/group.key, which user 7368 must own.
name: idnc

x-daemon: &daemon
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  # Multicast does not cross a bridge network's NAT.
  network_mode: host
  # A copy of the host name would miss a name that DHCP sets after the start.
  uts: host
  restart: unless-stopped
  stop_grace_period: 30s
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [group_key]
  environment:
    IDNC_KEY_FILE: /run/secrets/group_key
    # Passed on if set.
    IDNC_INTERFACE:
    IDNC_GROUP:
    IDNC_PORT:

services:
  receive:
    <<: *daemon
    command: [receive, /data]
    volumes: ["received:/data"]

  serve:
    <<: *daemon
    profiles: [serve]
    command: [serve, /data]
    volumes: ["/srv/idnc:/data:ro"]

volumes:
  received:

secrets:
  group_key:
    file: /etc/idnc/group.key
