# Ingresses for Traefik, beside postern.yaml. Not yet run on a cluster: see docs/recipes.md.
# In another namespace, change "default" in the address and in both annotations.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: postern
spec:
  forwardAuth:
    address: http://postern.default.svc:9090/authrequest?redirect=1
    # Traefik itself describes the request, whatever the client claims.
    trustForwardHeader: false
    # Removes the client's own, in any spelling, and then copies Postern's.
    # Add each of a site's "headers", with dots for hyphens.
    authResponseHeadersRegex: (?i)^(Remote.(User|Email|Name|Groups|Roles|Expiry|Assertion)|X-Postern-Token)$
---
# After an upgrade to h2c, requests would pass unjudged. An Ingress cannot refuse only that one,
# so this ends WebSockets too: for those, write an IngressRoute with the rule in traefik.yml.example.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: no-upgrade
spec:
  headers:
    customRequestHeaders: {Upgrade: ""}
---
# Through the proxy, anyone's call to /authrequest would come from a trusted address.
# Postern refuses one that lacks these.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata:
  name: no-questions
spec:
  headers:
    customRequestHeaders: {X-Forwarded-Uri: "", X-Forwarded-Method: ""}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: login
  annotations:
    traefik.ingress.kubernetes.io/router.middlewares: default-no-questions@kubernetescrd
spec:
  ingressClassName: traefik
  tls:
    - {hosts: [login.example.com], secretName: example-com-tls}
  rules:
    - host: login.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: postern, port: {number: 9090}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: app
  annotations:
    traefik.ingress.kubernetes.io/router.middlewares: default-postern@kubernetescrd,default-no-upgrade@kubernetescrd
spec:
  ingressClassName: traefik
  tls:
    - {hosts: [app.example.com], secretName: example-com-tls}
  rules:
    - host: app.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: app, port: {number: 3000}}}}
