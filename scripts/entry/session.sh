# The one DuckDB CLI that has the database open, driven through pipes.
#
# With -interactive and -bail, an error or an interrupt ends the file that is being read, but not the CLI.
# So every batch of statements is a file, and a mark that is printed at its end shows that all of it ran.

mark=skywatch-$SRANDOM$SRANDOM

# Passes the extension's log on, and keeps all else that DuckDB says for whoever is waiting.
relay() {
  local line outcome=failed
  local log_line='^(.*)(\{"time":"[0-9T:.Z-]+","level":"([a-z]+)","message":"(.*)"\})$'
  trap '' INT TERM HUP
  set +e
  while IFS= read -r line; do
    # A log line is written in one piece, but it can land in the middle of an error message.
    if [[ $line =~ $log_line ]]; then
      [ -z "${BASH_REMATCH[1]}" ] || printf %s "${BASH_REMATCH[1]}" >>"$run/said"
      if [ -t 2 ]; then log "${BASH_REMATCH[3]}" "${BASH_REMATCH[4]//\\\"/\"}"; else echo "${BASH_REMATCH[2]}" >&2; fi
    elif [[ $line == *"$mark-succeeded" ]]; then
      outcome=succeeded
    elif [[ $line == *"$mark-ended" ]]; then
      : >"$run/$outcome"
      outcome=failed
    else
      printf '%s\n' "$line" >>"$run/said"
    fi
  done
}

open_session() {
  rm -f "$run"/{input,output}
  mkfifo "$run"/{input,output}
  : >"$run/said"
  relay <"$run/output" {run_lock}<&- &
  relay_pid=$!
  # In a session of its own, so that Ctrl-C on a terminal reaches this script alone.
  DUCKDB_HISTORY=$run/history setsid "$duckdb" -unsigned -no-init -interactive -bail \
    -cmd '.startup_text none' -cmd ".prompt '' ''" -cmd '.highlight_errors off' -cmd '.highlight_results off' \
    -cmd '.pager off' -cmd '.maxrows -1' "$1" <"$run/input" &>"$run/output" {run_lock}<&- &
  duckdb_pid=$!
  # Or bash would report its death in the middle of the log.
  disown
  exec {to_duckdb}>"$run/input"
}

session_lives() {
  kill -0 "$duckdb_pid" 2>&-
}

# run_batch GIVE_UP FORMAT RESULT_FILE LINE...: fails if a line does, and leaves the reason in $run/said.
# The lines are interrupted once the command GIVE_UP succeeds.
run_batch() {
  local give_up=$1 naps=0 interrupts=0 next_interrupt=0
  rm -f "$run"/{succeeded,failed}
  printf '%s\n' ".mode $2" ".output '$3'" "${@:4}" .output ".print $mark-succeeded" >"$run/batch"
  printf '%s\n' ".read '$run/batch'" .output ".print $mark-ended" 1>&"$to_duckdb" 2>&- || true
  until [ -e "$run/succeeded" ] || [ -e "$run/failed" ]; do
    session_lives || return 1
    # An interrupt that comes just before a statement is lost, but the third in a row would end the CLI.
    if ((++naps % 10 == 0 && naps >= next_interrupt && interrupts < 2)) && "$give_up"; then
      kill -INT "$duckdb_pid" 2>&- || true
      interrupts=$((interrupts + 1)) next_interrupt=$((naps + 100))
    fi
    enforce_deadline
    nap 0.01
  done
  [ -e "$run/succeeded" ]
}

# run_sql GIVE_UP STATEMENT...: the rows go to $run/rows, as plain lines.
run_sql() {
  local statements=("${@:2}")
  : >"$run/said"
  run_batch "$1" list "$run/rows" '.headers off' "${statements[@]/%/;}"
}

# From now on DuckDB has so many seconds to end, before it is killed. What it has committed is safe in its log.
set_deadline() {
  deadline=$((${EPOCHREALTIME//[^0-9]/} + $1 * 1000000))
}

enforce_deadline() {
  if [ -v deadline ] && ((${EPOCHREALTIME//[^0-9]/} > deadline)); then
    kill -KILL "$duckdb_pid" 2>&- || true
  fi
}

close_session() {
  exec {to_duckdb}>&-
  while session_lives; do
    enforce_deadline
    nap 0.01
  done
  wait "$relay_pid" || true
}
