package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync"

	"github.com/traefik/traefik/v3/pkg/config/dynamic"
)

// service stands in for Traefik's load balancer. Like it, it keeps 200 idle
// connections and reuses its buffers, or the benchmark's baseline would be too slow.
func service(config *dynamic.HTTPConfiguration, name string) (http.Handler, error) {
	balancer := config.Services[name].LoadBalancer
	target, err := url.Parse(balancer.Servers[0].URL)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{MaxIdleConnsPerHost: 200, ForceAttemptHTTP2: true}
	if balancer.ServersTransport != "" {
		roots := x509.NewCertPool()
		for _, file := range config.ServersTransports[balancer.ServersTransport].RootCAs {
			if content, err := file.Read(); err != nil || !roots.AppendCertsFromPEM(content) {
				return nil, fmt.Errorf("no certificate in %s", file)
			}
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.BufferPool = transport, &buffers{}
	return proxy, nil
}

const bufferSize = 32 << 10

type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte {
	if buffer, is := b.pool.Get().(*[bufferSize]byte); is {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }
