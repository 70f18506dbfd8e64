name: Release

# A tag such as v0.2.0 publishes the image and the chart to the repository owner's GitHub packages.
on:
  push: {tags: ["v*"]}

permissions: {contents: read}

jobs:
  publish:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    permissions: {contents: read, packages: write}
    defaults:
      run: {shell: bash}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - uses: azure/setup-helm@v4
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - name: Name the release
        run: |
          echo "VERSION=${GITHUB_REF_NAME#v}" >> "$GITHUB_ENV"
          echo "REGISTRY=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >> "$GITHUB_ENV"
      - run: .ci/package-chart "$VERSION" "$REGISTRY/stowplan" dist
      - name: Plan the example in the image, read-only and as any user
        run: |
          docker buildx build --load --tag stowplan .
          python examples/shop_cluster.py |
            docker run --rm --interactive --read-only --tmpfs /tmp --user 1000680000 stowplan plan -
      - uses: docker/login-action@v3
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}
      - name: Publish the image
        run: >-
          docker buildx build --push --platform linux/amd64,linux/arm64 --tag "$REGISTRY/stowplan:$VERSION"
          --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      # Last, so that no chart names an image that is missing. Helm uses Docker's login.
      - name: Publish the chart
        run: helm push "dist/stowplan-$VERSION.tgz" "oci://$REGISTRY/charts"
