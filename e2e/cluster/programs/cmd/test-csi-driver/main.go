// Command test-csi-driver is a small CSI driver for the cluster tests. It knows nothing of iorm.
//
// A volume whose ID starts with /dev/ is that block device, formatted as ext4 if it is to be mounted. CreateVolume
// makes other volumes: loop devices over memory, which last as long as this process.
package main

import (
	"context"
	"errors"
	"flag"
	"io/fs"
	"log"
	"net"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

type driver struct {
	csi.UnimplementedIdentityServer
	csi.UnimplementedControllerServer
	csi.UnimplementedNodeServer

	name, node string
	stages     bool

	lock    sync.Mutex
	volumes map[string]loopVolume
}

func main() {
	d := &driver{volumes: map[string]loopVolume{}}
	endpoint := flag.String("endpoint", "/csi/csi.sock", "the Unix socket to serve")
	flag.StringVar(&d.name, "name", "test.iorm.io", "the driver's name")
	flag.StringVar(&d.node, "node", "node", "the node's ID")
	flag.BoolVar(&d.stages, "stage", false, "mount each filesystem in NodeStageVolume, and bind it into pods")
	flag.Parse()

	if err := os.Remove(*endpoint); err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Fatal(err)
	}
	listener, err := net.Listen("unix", *endpoint)
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer()
	csi.RegisterIdentityServer(server, d)
	csi.RegisterControllerServer(server, d)
	csi.RegisterNodeServer(server, d)

	stopped, _ := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	context.AfterFunc(stopped, server.Stop)
	if err := server.Serve(listener); err != nil {
		log.Fatal(err)
	}
}

func (d *driver) GetPluginInfo(context.Context, *csi.GetPluginInfoRequest) (*csi.GetPluginInfoResponse, error) {
	return &csi.GetPluginInfoResponse{Name: d.name, VendorVersion: "1"}, nil
}

func (d *driver) GetPluginCapabilities(
	context.Context, *csi.GetPluginCapabilitiesRequest,
) (*csi.GetPluginCapabilitiesResponse, error) {
	service := &csi.PluginCapability_Service{Type: csi.PluginCapability_Service_CONTROLLER_SERVICE}
	capability := &csi.PluginCapability{Type: &csi.PluginCapability_Service_{Service: service}}
	return &csi.GetPluginCapabilitiesResponse{Capabilities: []*csi.PluginCapability{capability}}, nil
}

func (d *driver) Probe(context.Context, *csi.ProbeRequest) (*csi.ProbeResponse, error) {
	return &csi.ProbeResponse{}, nil
}

var errIncomplete = status.Error(codes.InvalidArgument, "a required field is missing")

func internal(err error) error {
	if err == nil {
		return nil
	}
	return status.Error(codes.Internal, err.Error())
}
