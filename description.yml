# The entry for DuckDB's community extensions, where it goes in extensions/skywatch/.
# Whoever publishes it fills in maintainers, github and ref.
extension:
  name: skywatch
  description: Captures Bluesky labels and their content, trains classifiers, runs rules and serves labels of your own
  version: 0.2.0
  language: Rust
  build: cargo
  license: MIT
  requires_toolchains: rust;python3
  # WebAssembly has no sockets. On Windows a waiting call cannot see Ctrl-C, and the Makefile expects a Unix.
  excluded_platforms: wasm_mvp;wasm_eh;wasm_threads;windows_amd64;windows_amd64_mingw
  maintainers: []

repo:
  github: ""
  ref: ""

docs:
  hello_world: |
    CALL skywatch_capture('skywatch.blue');
    SELECT state, stored, queue_length FROM skywatch_status();
    SELECT text, labels FROM labeled_posts LIMIT 10;
    CALL skywatch_stop();
  extended_description: |
    skywatch follows Bluesky labelers in the background, while the prompt stays free for queries. It checks the labels'
    signatures, fetches the labeled posts and profiles, and computes perceptual hashes of their images. A capture runs
    until the database closes, and the next one resumes where it stopped.

    No login is needed, and by default no image is kept. `FROM skywatch_settings()` lists the settings.
