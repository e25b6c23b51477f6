about: the Go module proxy and checksum database
example: goproxy:read
tool: |
  host: proxy.golang.org
  also:
    - host: sum.golang.org
