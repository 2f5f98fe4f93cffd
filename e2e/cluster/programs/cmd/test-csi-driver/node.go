package main

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
)

func (d *driver) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	return &csi.NodeGetInfoResponse{NodeId: d.node}, nil
}

func (d *driver) NodeGetCapabilities(
	context.Context, *csi.NodeGetCapabilitiesRequest,
) (*csi.NodeGetCapabilitiesResponse, error) {
	response := &csi.NodeGetCapabilitiesResponse{}
	if d.stages {
		rpc := &csi.NodeServiceCapability_RPC{Type: csi.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME}
		response.Capabilities = []*csi.NodeServiceCapability{{Type: &csi.NodeServiceCapability_Rpc{Rpc: rpc}}}
	}
	return response, nil
}

func (d *driver) NodeStageVolume(
	_ context.Context, request *csi.NodeStageVolumeRequest,
) (*csi.NodeStageVolumeResponse, error) {
	if request.VolumeId == "" || request.StagingTargetPath == "" || request.VolumeCapability == nil {
		return nil, errIncomplete
	}
	device, err := d.devicePath(request.VolumeId)
	if err == nil && request.VolumeCapability.GetBlock() == nil {
		err = internal(mountOnce(device, request.StagingTargetPath, "ext4", 0))
	}
	return &csi.NodeStageVolumeResponse{}, err
}

func (d *driver) NodeUnstageVolume(
	_ context.Context, request *csi.NodeUnstageVolumeRequest,
) (*csi.NodeUnstageVolumeResponse, error) {
	if request.VolumeId == "" || request.StagingTargetPath == "" {
		return nil, errIncomplete
	}
	return &csi.NodeUnstageVolumeResponse{}, internal(unmount(request.StagingTargetPath))
}

func (d *driver) NodePublishVolume(
	_ context.Context, request *csi.NodePublishVolumeRequest,
) (*csi.NodePublishVolumeResponse, error) {
	target := request.TargetPath
	if request.VolumeId == "" || target == "" || request.VolumeCapability == nil {
		return nil, errIncomplete
	}
	device, err := d.devicePath(request.VolumeId)
	if err != nil {
		return nil, err
	}
	switch {
	case request.VolumeCapability.GetBlock() != nil:
		if err = unix.Mknod(target, unix.S_IFREG|0o600, 0); err == nil || errors.Is(err, fs.ErrExist) {
			err = mountOnce(device, target, "", unix.MS_BIND)
		}
	case d.stages:
		err = errors.Join(os.MkdirAll(target, 0o750), mountOnce(request.StagingTargetPath, target, "", unix.MS_BIND))
	default:
		err = errors.Join(os.MkdirAll(target, 0o750), mountOnce(device, target, "ext4", 0))
	}
	return &csi.NodePublishVolumeResponse{}, internal(err)
}

func (d *driver) NodeUnpublishVolume(
	_ context.Context, request *csi.NodeUnpublishVolumeRequest,
) (*csi.NodeUnpublishVolumeResponse, error) {
	if request.VolumeId == "" || request.TargetPath == "" {
		return nil, errIncomplete
	}
	err := unmount(request.TargetPath)
	if err == nil {
		err = os.Remove(request.TargetPath)
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return &csi.NodeUnpublishVolumeResponse{}, internal(err)
}

func mountOnce(source, target, kind string, flags uintptr) error {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, target, 0, 0, &stat); err != nil {
		return err
	}
	if stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return nil
	}
	return unix.Mount(source, target, kind, flags, "")
}

// unmount succeeds on a path that is not mounted.
func unmount(target string) error {
	if err := unix.Unmount(target, 0); !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}
