# traefik.yml.example, for a Traefik behind a tunnel or a load balancer that ends TLS.
# Put the tunnel's own address, and no wider range, in "trusted_proxies" in
# postern.yaml, and in Traefik's static configuration:
#
#   entryPoints:
#     tunnel:
#       address: ":80"
#       forwardedHeaders:
#         trustedIPs: [192.168.1.2]
http:
  middlewares:
    # A tunnel may pass on a client's own, which would choose what is judged.
    forget-claims:
      headers:
        customRequestHeaders:
          X-Forwarded-Uri: ""
          X-Forwarded-Method: ""
          X-Forwarded-Host: ""
          X-Forwarded-Prefix: ""
          X-Forwarded-Port: ""

    # Guard a router with both, in this order: middlewares: [forget-claims, postern]
    postern:
      forwardAuth:
        address: http://127.0.0.1:9090/authrequest?redirect=1
        # Passes on the tunnel's X-Forwarded-For and -Proto. Safe only after forget-claims.
        trustForwardHeader: true
        # Removes the client's own, in any spelling, and then copies Postern's.
        # Add each of a site's "headers", with dots for hyphens: …|X-Postern-Token|X.WEBAUTH.USER)$
        authResponseHeadersRegex: (?i)^(Remote.(User|Email|Name|Groups|Roles|Expiry|Assertion)|X-Postern-Token)$
        maxResponseBodySize: 65536

  routers:
    login:
      # Through the proxy, anyone's call to /authrequest would come from a trusted address.
      rule: Host(`login.example.com`) && !Path(`/authrequest`)
      service: postern
      entryPoints: [tunnel]
    app:
      # After an upgrade to h2c, requests would pass unjudged.
      rule: Host(`app.example.com`) && !HeaderRegexp(`Upgrade`, `(?i)h2`)
      middlewares: [forget-claims, postern]
      service: app
      entryPoints: [tunnel]

  services:
    postern:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9090
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
