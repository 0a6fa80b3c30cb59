# A site behind ingress-nginx, and the login host. See docs/ingress-nginx.md.
# Postern's config needs "request_headers: original_url", and the controller's pods in "trusted_proxies".
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: app
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://postern.postern.svc.cluster.local:9090/authrequest?long=1&postern_host=$host
    # Location must come first: the controller keeps the first of these in $authHeader0.
    nginx.ingress.kubernetes.io/auth-response-headers: Location,Remote-User,Remote-Email,Remote-Name,Remote-Groups,Remote-Roles,Remote-Expiry,Remote-Assertion,X-Postern-Token
    nginx.ingress.kubernetes.io/auth-signin: https://login.example.com/login?rd=location:$authHeader0
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [app.example.com], secretName: app-tls}
  rules:
    - host: app.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: app, port: {number: 3000}}}}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: postern
  namespace: postern
  annotations:
    nginx.ingress.kubernetes.io/enable-global-auth: "false"
    nginx.ingress.kubernetes.io/proxy-buffer-size: 16k
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [login.example.com], secretName: login-tls}
  rules:
    - host: login.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: postern, port: {number: 9090}}}}
---
# Through the controller, anyone's call to /authrequest would come from a trusted address.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: postern-authrequest
  namespace: postern
  annotations:
    nginx.ingress.kubernetes.io/denylist-source-range: 0.0.0.0/0,::/0
spec:
  ingressClassName: nginx
  rules:
    - host: login.example.com
      http:
        paths:
          - {path: /authrequest, pathType: Exact, backend: {service: {name: postern, port: {number: 9090}}}}
