# Not run: this file has not been built with a Docker engine. See docs/explanation/what-was-tested.md.
FROM --platform=$BUILDPLATFORM golang:1.26-trixie AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -o /behalf \
    -ldflags "-s -w -X github.com/behalf-iam/behalf/internal/cli.version=$VERSION" ./cmd/behalf

# The manifests in deploy/kubernetes need a shell and tar.
FROM debian:trixie-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /behalf /usr/bin/behalf
COPY LICENSE /usr/share/doc/behalf/copyright
RUN groupadd --gid 10001 behalf \
    && useradd --uid 10001 --gid behalf --home-dir /var/lib/behalf --no-create-home behalf \
    && install -d -o behalf -g behalf -m 0700 /var/lib/behalf
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV BEHALF_HOME=/var/lib/behalf/home
WORKDIR /var/lib/behalf
VOLUME /var/lib/behalf
EXPOSE 7470 7471
ENTRYPOINT ["behalf"]
CMD ["--help"]
