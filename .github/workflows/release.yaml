# Publishes a tag such as v0.2.0: one image for amd64 and arm64, the chart, and the kubectl plugin.
# It needs the variables IMAGE (HOST/OWNER/iorm) and REGISTRY_USER, and the secret REGISTRY_TOKEN.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  IMAGE: ${{ vars.IMAGE }}

defaults:
  run:
    shell: bash

jobs:
  version:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag, the crates and the chart agree
        run: |
          crates=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
          for version in "$crates" "$(yq .version charts/iorm/Chart.yaml)" "$(yq .appVersion charts/iorm/Chart.yaml)"; do
            [[ v$version == "$GITHUB_REF_NAME" ]] ||
              { echo "error: Cargo.toml or Chart.yaml says $version, and the tag is $GITHUB_REF_NAME" >&2 && exit 1; }
          done
          [[ -n $IMAGE ]] || { echo "error: set the repository's variable IMAGE" >&2 && exit 1; }

  build:
    needs: version
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the image, and take the plugin from it
        run: |
          image=$IMAGE:${GITHUB_REF_NAME#v}-$ARCHITECTURE
          docker build -f charts/image/Containerfile -t "$image" .
          docker run --rm "$image" iorm-agent --version
          docker cp "$(docker create "$image"):/usr/local/bin/kubectl-iorm" .
          tar -czf "kubectl-iorm-$GITHUB_REF_NAME-linux-$ARCHITECTURE.tar.gz" kubectl-iorm LICENSE
      - name: Push the image
        env:
          REGISTRY_USER: ${{ vars.REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN }}
        run: |
          docker login "${IMAGE%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          docker push "$IMAGE:${GITHUB_REF_NAME#v}-$ARCHITECTURE"
      - uses: actions/upload-artifact@v4
        with:
          name: plugin-${{ matrix.architecture }}
          path: kubectl-iorm-*.tar.gz

  publish:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - name: Join the two images under one tag
        env:
          REGISTRY_USER: ${{ vars.REGISTRY_USER }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN }}
        run: |
          image=$IMAGE:${GITHUB_REF_NAME#v}
          docker login "${IMAGE%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Package the chart, with that image as its default
        run: |
          yq --inplace '.image.repository = strenv(IMAGE)' charts/iorm/values.yaml
          helm package charts/iorm --destination dist
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum -- *.tar.gz *.tgz >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*
