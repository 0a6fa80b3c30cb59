# Untested: it has never been built. Mount a config at /etc/postern/postern.yaml
# with "listen: 0.0.0.0:9090" and "data_dir: /data", as packaging/compose.yaml does.
FROM golang:1.26 AS build
WORKDIR /src
COPY . .
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath \
      -ldflags "-s -w -X github.com/postern/postern/forwardauth.version=$VERSION" \
      -o /out/postern ./standalone/cmd/postern \
 && mkdir /out/data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/postern /usr/bin/postern
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
VOLUME /data
EXPOSE 9090
HEALTHCHECK --interval=10s --timeout=5s CMD ["/usr/bin/postern", "health"]
ENTRYPOINT ["/usr/bin/postern"]
CMD ["serve"]
