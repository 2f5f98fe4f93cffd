package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Memory is sparse, so a volume of any size costs only what is written; the filesystem uses just the start.
const (
	defaultBytes   = 64 << 20
	filesystemSize = "8M"
)

type loopVolume struct {
	// The kernel detaches the device when this is closed.
	device *os.File
	bytes  int64
}

func (d *driver) ControllerGetCapabilities(
	context.Context, *csi.ControllerGetCapabilitiesRequest,
) (*csi.ControllerGetCapabilitiesResponse, error) {
	rpc := &csi.ControllerServiceCapability_RPC{Type: csi.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME}
	capability := &csi.ControllerServiceCapability{Type: &csi.ControllerServiceCapability_Rpc{Rpc: rpc}}
	return &csi.ControllerGetCapabilitiesResponse{Capabilities: []*csi.ControllerServiceCapability{capability}}, nil
}

func (d *driver) CreateVolume(_ context.Context, request *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	if request.Name == "" || len(request.VolumeCapabilities) == 0 {
		return nil, errIncomplete
	}
	bytes := max(request.CapacityRange.GetRequiredBytes(), defaultBytes)
	d.lock.Lock()
	defer d.lock.Unlock()
	volume, exists := d.volumes[request.Name]
	if !exists {
		device, err := newDevice(bytes)
		if err != nil {
			return nil, internal(err)
		}
		volume = loopVolume{device, bytes}
		d.volumes[request.Name] = volume
	}
	if volume.bytes != bytes {
		return nil, status.Errorf(codes.AlreadyExists, "the volume has %d bytes", volume.bytes)
	}
	return &csi.CreateVolumeResponse{Volume: &csi.Volume{VolumeId: request.Name, CapacityBytes: bytes}}, nil
}

func (d *driver) DeleteVolume(_ context.Context, request *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	if request.VolumeId == "" {
		return nil, errIncomplete
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	volume, exists := d.volumes[request.VolumeId]
	if !exists {
		return &csi.DeleteVolumeResponse{}, nil
	}
	delete(d.volumes, request.VolumeId)
	return &csi.DeleteVolumeResponse{}, internal(volume.device.Close())
}

func (d *driver) ValidateVolumeCapabilities(
	_ context.Context, request *csi.ValidateVolumeCapabilitiesRequest,
) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if request.VolumeId == "" || len(request.VolumeCapabilities) == 0 {
		return nil, errIncomplete
	}
	_, err := d.devicePath(request.VolumeId)
	confirmed := &csi.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: request.VolumeCapabilities}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: confirmed}, err
}

func (d *driver) devicePath(id string) (string, error) {
	if strings.HasPrefix(id, "/dev/") {
		return id, nil
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	volume, exists := d.volumes[id]
	if !exists {
		return "", status.Errorf(codes.NotFound, "there is no volume %q", id)
	}
	return volume.device.Name(), nil
}

func newDevice(bytes int64) (*os.File, error) {
	memory, err := unix.MemfdCreate("test-csi-driver", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(memory)
	if err := unix.Ftruncate(memory, bytes); err != nil {
		return nil, err
	}
	device, err := attach(memory)
	// Another process can take a free device first.
	for errors.Is(err, unix.EBUSY) {
		device, err = attach(memory)
	}
	if err != nil {
		return nil, err
	}
	output, err := exec.Command("mkfs.ext4", "-q", "-F", device.Name(), filesystemSize).CombinedOutput()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("mkfs.ext4: %w: %s", err, output), device.Close())
	}
	return device, nil
}

func attach(backing int) (*os.File, error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	device, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(backing), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(device.Fd()), &config); err != nil {
		return nil, errors.Join(err, device.Close())
	}
	return device, nil
}
