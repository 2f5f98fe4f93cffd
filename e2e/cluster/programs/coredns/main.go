// Command coredns is the test cluster's name server. It has no plugin that could forward a query.
package main

import (
	"github.com/coredns/coredns/coremain"

	// Each import registers one directive of the Corefile.
	_ "github.com/coredns/coredns/plugin/errors"
	_ "github.com/coredns/coredns/plugin/kubernetes"
)

func main() {
	coremain.Run()
}
