# Postern behind Traefik, as a trial on this machine. Untested: it has never been run.
#
#   docker compose -f packaging/compose.yaml up
#
# Open the setup link that Postern prints, then http://app.localhost:8080.
services:
  traefik:
    image: traefik:v3.6
    command:
      - --providers.docker.exposedbydefault=false
      - --entrypoints.web.address=:8080
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["/var/run/docker.sock:/var/run/docker.sock:ro"]
    networks:
      default:
        # Fixed, so that Postern trusts Traefik and no other container.
        ipv4_address: 172.30.0.200

  postern:
    build: ..
    volumes: ["postern:/data"]
    configs:
      - {source: postern, target: /etc/postern/postern.yaml}
    labels:
      traefik.enable: "true"
      traefik.http.routers.login.rule: Host(`login.localhost`) && !Path(`/authrequest`)
      traefik.http.middlewares.postern.forwardauth.address: http://postern:9090/authrequest?redirect=1
      traefik.http.middlewares.postern.forwardauth.trustForwardHeader: "false"
      traefik.http.middlewares.postern.forwardauth.authResponseHeadersRegex: (?i)^(Remote.(User|Email|Name|Groups|Roles|Expiry|Assertion)|X-Postern-Token)$$

  app:
    image: traefik/whoami
    labels:
      traefik.enable: "true"
      traefik.http.routers.app.rule: Host(`app.localhost`) && !HeaderRegexp(`Upgrade`, `(?i)h2`)
      traefik.http.routers.app.middlewares: postern

configs:
  postern:
    content: |
      url: http://login.localhost:8080
      listen: 0.0.0.0:9090
      data_dir: /data
      trusted_proxies: [172.30.0.200]
      sites:
        - {host: app.localhost, allow: [signed-in]}

volumes:
  postern:

networks:
  default:
    ipam:
      config: [{subnet: 172.30.0.0/24}]
