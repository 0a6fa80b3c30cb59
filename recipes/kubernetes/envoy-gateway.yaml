# Routes for Envoy Gateway, beside postern.yaml. Not yet run on a cluster: see docs/recipes.md.
# They attach to a Gateway named "public" that ends TLS.
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: login
spec:
  parentRefs: [{name: public}]
  hostnames: [login.example.com]
  rules:
    # Through the proxy, anyone's call would come from a trusted address. With no backend, it fails.
    - matches: [{path: {type: Exact, value: /authrequest}}]
    - backendRefs: [{name: postern, port: 9090}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: app
spec:
  parentRefs: [{name: public}]
  hostnames: [app.example.com]
  rules:
    - backendRefs: [{name: app, port: 3000}]
      filters:
        - type: RequestHeaderModifier
          requestHeaderModifier: {remove: [X-Postern-Token]}
---
# List each guarded route, and never the login host's.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: postern
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: app}
  extAuth:
    failOpen: false
    headersToExtAuth:
      - X-Forwarded-Proto
      - X-Forwarded-For
      - Cookie
      - X-Postern-Token
      - X-Token
      - Accept
      - User-Agent
      - Upgrade-Insecure-Requests
      - Sec-Fetch-Mode
      - Sec-Fetch-Dest
      - Origin
      - Access-Control-Request-Method
    http:
      backendRefs: [{name: postern, port: 9090}]
      # Without it, a client's /healthz would be Postern's, and pass.
      path: /ext-authz
      # Add each of a site's "headers" here, and to "remove" below.
      headersToBackend: [Remote-User, Remote-Email, Remote-Name, Remote-Groups, Remote-Roles, Remote-Expiry, Remote-Assertion]
---
# Drops the client's own before Postern is asked. A route's filter would run after, and drop Postern's.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: postern
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: public}
  headers:
    withUnderscoresAction: DropHeader
    earlyRequestHeaders:
      remove:
        - Remote-User
        - Remote-Email
        - Remote-Name
        - Remote-Groups
        - Remote-Roles
        - Remote-Expiry
        - Remote-Assertion
        # PHP reads a dot as a hyphen.
        - Remote.User
        - Remote.Email
        - Remote.Name
        - Remote.Groups
        - Remote.Roles
        - Remote.Expiry
        - Remote.Assertion
        # Envoy then adds the true one. Behind a load balancer, use "clientIPDetection" instead.
        - X-Forwarded-For
