name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
  # Advisories appear without a commit.
  schedule:
    - cron: "17 5 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container:
      image: rust:1-bookworm
      # Some tests make namespaces of their own.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  advisories:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: EmbarkStudios/cargo-deny-action@v2
        with:
          command: check advisories

  binaries:
    if: github.ref_type == 'tag'
    needs: [test, advisories]
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-22.04, target: x86_64-unknown-linux-gnu }
          - { runner: ubuntu-22.04-arm, target: aarch64-unknown-linux-gnu }
          - { runner: macos-latest, target: aarch64-apple-darwin }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable
      # Placement must be the same on every platform.
      - run: cargo test --release --locked --test placement
      - run: cargo build --release --locked
      - run: tar czf stickler-${{ matrix.target }}.tar.gz LICENSE README.md -C target/release stickler
      - uses: actions/upload-artifact@v4
        with:
          name: stickler-${{ matrix.target }}
          path: stickler-*.tar.gz

  image:
    if: github.ref_type == 'tag'
    needs: [test, advisories]
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build -t "stickler:${GITHUB_REF_NAME#v}" .
      - run: docker run --rm "stickler:${GITHUB_REF_NAME#v}" --version
      - run: docker save "stickler:${GITHUB_REF_NAME#v}" | gzip > stickler-image.tar.gz
      - uses: actions/upload-artifact@v4
        with:
          name: stickler-image
          path: stickler-image.tar.gz
