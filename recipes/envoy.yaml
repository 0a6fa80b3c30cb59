# Envoy that asks the standalone Postern, with HTTP ext_authz. Its settings are in postern.yaml.example.
# This file has not run in Envoy itself: see docs/recipes.md.
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 443}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates:
                  - certificate_chain: {filename: /etc/ssl/example.com.pem}
                    private_key: {filename: /etc/ssl/example.com.key}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: https
                # Envoy then sets X-Forwarded-Proto itself, whatever the client claims.
                use_remote_address: true
                # Only WebSockets may upgrade: after h2c, requests would pass unjudged.
                upgrade_configs: [{upgrade_type: websocket}]

                http_filters:
                  # Keep this before ext_authz, or it would remove Postern's headers too.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          # A client's own identity, in any spelling.
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: "remote[^a-z0-9].*"}}
                          - append:
                              header: {key: x-forwarded-for, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                          - append:
                              header: {key: x-real-ip, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD

                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      status_on_error: {code: ServiceUnavailable}
                      # Envoy adds the method, Host, the path and Authorization.
                      allowed_headers:
                        patterns:
                          - exact: x-forwarded-proto
                          - exact: x-forwarded-for
                          - exact: cookie
                          - exact: x-postern-token
                          - exact: x-token
                          - exact: accept
                          - exact: user-agent
                          - exact: upgrade-insecure-requests
                          - prefix: sec-fetch-
                          - exact: origin
                          - exact: access-control-request-method
                      http_service:
                        server_uri: {uri: "http://postern", cluster: postern, timeout: 10s}
                        # Without it, a client's /healthz would be Postern's, and pass.
                        path_prefix: /ext-authz
                        authorization_response:
                          allowed_upstream_headers:
                            # Add each of a site's "headers" here, and to remove_on_match above.
                            patterns: [{prefix: remote-}]

                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                route_config:
                  ignore_port_in_host_matching: true
                  virtual_hosts:
                    - name: login
                      domains: [login.example.com]
                      typed_per_filter_config:
                        envoy.filters.http.ext_authz:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                          disabled: true
                      routes:
                        # Through the proxy, anyone's call would come from a trusted address.
                        - match: {path: /authrequest}
                          direct_response: {status: 404}
                        - match: {prefix: /}
                          route: {cluster: postern, timeout: 60s}
                    - name: app
                      domains: [app.example.com]
                      request_headers_to_remove: [x-postern-token, x-forwarded-host]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: app}

  clusters:
    - name: postern
      load_assignment:
        cluster_name: postern
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9090}}}
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 3000}}}
