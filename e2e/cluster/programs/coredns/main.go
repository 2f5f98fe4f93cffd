// Command coredns is the offline node image's name server. It has no plugin that could forward a query.
package main

import (
	"github.com/coredns/coredns/coremain"

	// Each import registers one directive of the Corefile.
	_ "github.com/coredns/coredns/plugin/errors"
	_ "github.com/coredns/coredns/plugin/health"
	_ "github.com/coredns/coredns/plugin/kubernetes"
	_ "github.com/coredns/coredns/plugin/ready"
)

func main() {
	coremain.Run()
}
