# Runs the tests and the linters, and builds the manual, on each push. A push to main is a release, so it must raise the version.
name: ci
on: push

jobs:
  test:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: rustup default stable && rustup component add clippy rustfmt
      - run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: target/manual/html

  version:
    if: github.ref == 'refs/heads/main' && !github.event.created
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: scripts/check-version "$BEFORE"
        env:
          BEFORE: ${{ github.event.before }}
