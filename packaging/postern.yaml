# As installed, this is a trial on loopback. Set "url" and "sites", then:
#   systemctl reload postern
# The settings are described in /usr/share/doc/postern/docs/config.md.
url: http://localhost:9090
data_dir: /var/lib/postern

sites:
  - host: "*.localhost"
    allow: [signed-in]
