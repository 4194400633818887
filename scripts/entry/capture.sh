# `skywatch capture`: starts the jobs, answers queries, and ends when it is told to or a job has.

# Docker kills a container ten seconds after asking it to stop.
readonly SECONDS_TO_STOP=7 SECONDS_TO_RECOVER=2 SECONDS_BETWEEN_CHECKS=5

declare -A settings
stopping=false

fail() {
  log error "$1"
  exit 1
}

is_stopping() {
  "$stopping"
}

begin_stopping() {
  is_stopping || set_deadline "$SECONDS_TO_STOP"
  stopping=true
}

# The extension reads .env, so that there is one reader of it.
read_settings() {
  local lines name value
  if ! lines=$("$duckdb" -unsigned -no-init -batch -list -noheader -c "$load" \
    -c "SELECT variable || '=' || coalesce(value, '') FROM skywatch_settings()" 2>&1); then
    is_stopping || fail "$lines"
    exit 0
  fi
  while IFS='=' read -r name value; do
    [ -z "$name" ] || settings[$name]=$value
  done <<<"$lines"
}

absolute_path() {
  realpath --canonicalize-missing -- "${1/#\~\//$HOME/}"
}

# prepare_folder SETTING FOLDER
prepare_folder() {
  local volume=${SKYWATCH_VOLUME:+$(absolute_path "$SKYWATCH_VOLUME")} probe
  [[ $2/ == "${volume%/}"/* ]] ||
    fail "$1 (${settings[$1]}) is outside the volume $volume, so it would be lost with the container"
  probe=$({ mkdir -p "$2" && mktemp "$2/.probe.XXXXXX"; } 2>&1) ||
    fail "cannot write to $2, the folder of $1, as user $UID: ${probe##*: }"
  rm "$probe"
}

claim_run_folder() {
  local fault
  fault=$(umask 077 && mkdir -p "$run/requests" 2>&1) || fail "cannot create $run: ${fault##*: }"
  [ -O "$run" ] || fail "$run belongs to another user"
  exec {run_lock}<"$run"
  flock --wait 1 "$run_lock" || fail "a capture is running here already; ask it with: skywatch query SQL"
  rm -f "$run/started"
}

start_jobs() {
  local statements=("$load") path="'${1//\'/\'\'}'" name
  run_sql is_stopping 'SELECT current_database()' || { fault=$(<"$run/said") && return 1; }
  name=$(<"$run/rows")
  name=\"${name//\"/\"\"}\"
  mapfile -t -O 1 statements < <(sed -n 's/^\([A-Z].*\);$/\1/p' "$here/startup.sql")
  statements=("${statements[@]//\{name\}/"$name"}")
  statements=("${statements[@]//\{path\}/"$path"}" 'CALL skywatch_capture()')
  own_jobs="'capture'"
  if [ -n "${settings[SKYWATCH_PUBLISH_PATH]:-}" ]; then
    statements+=('CALL skywatch_publish()')
    own_jobs+=", 'publish'"
  fi
  run_sql is_stopping "${statements[@]}" || { fault=$(<"$run/said") && return 1; }
  echo "${settings[SKYWATCH_METRICS_ADDRESS]:-}" >"$run/started"
}

# A job that a query started is that caller's concern.
check_jobs() {
  next_check=$((SECONDS + SECONDS_BETWEEN_CHECKS))
  run_sql is_stopping "SELECT DISTINCT 'the job ' || job || if(state = 'failed', ' failed: ' || last_error, ' was stopped')
    FROM system.main.skywatch_status()
    WHERE job IN ($own_jobs) AND database = current_database() AND state IN ('failed', 'stopped')" ||
    { fault="cannot read the state of the jobs: $(<"$run/said")" && return 1; }
  fault=$(<"$run/rows")
  [ -z "$fault" ]
}

supervise() {
  local request next_check=0
  until is_stopping; do
    session_lives || return 1
    ((SECONDS < next_check)) || check_jobs || return 1
    for request in "$run"/requests/*; do
      if ! is_held "$request"; then
        rm -rf "$request"
      elif [ ! -e "$request/status" ] && ! is_stopping; then
        answer "$request"
        check_jobs || return 1
      fi
    done
    nap 0.1
  done
}

stop_jobs() {
  # The capture goes first, so that the last publication has all that it stored.
  run_sql false "CALL system.main.skywatch_stop('capture')" 'CALL system.main.skywatch_stop()' CHECKPOINT || true
  close_session
}

# For a DuckDB that had to be killed, or that a fault had made useless.
recover_log() {
  [ -s "$1.wal" ] || return 0
  timeout --signal KILL "$SECONDS_TO_RECOVER" "$duckdb" -no-init -batch -c CHECKPOINT "$1" &>"$run/said" ||
    log warn "there was no checkpoint, so keep $1.wal with the database; the next start reads it"
}

capture() {
  (($# == 0)) || refuse "capture takes no arguments; name the labelers in WSS_URL"
  trap begin_stopping TERM INT HUP
  trap '' PIPE
  local database fault=''
  read_settings
  [ -n "${settings[WSS_URL]}" ] || fail "WSS_URL is not set: name the labeler to follow, in .env or the environment"
  database=$(absolute_path "${settings[DB_PATH]}")
  prepare_folder DB_PATH "$(dirname "$database")"
  [ "${settings[BLOB_STORAGE_TYPE],,}" = s3 ] ||
    prepare_folder BLOB_STORAGE_PATH "$(absolute_path "${settings[BLOB_STORAGE_PATH]}")"
  claim_run_folder

  open_session "$database"
  if start_jobs "$database" && supervise || is_stopping; then
    stop_jobs
    recover_log "$database"
    exit 0
  fi
  begin_stopping
  if session_lives; then
    stop_jobs
  else
    close_session
    fault="DuckDB has ended: $(<"$run/said")"
  fi
  fail "$fault"
}
