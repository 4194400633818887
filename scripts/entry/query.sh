# `skywatch query`, and the capture's side of it.
#
# A request is a folder in $run/requests, locked by its caller for as long as that wants the answer.
# The caller writes `sql` and `format`; the capture writes `result` and `errors`, and `status` last.

query() {
  local format=duckbox timeout=600 sql draft lock
  while [[ ${1:-} =~ ^--?([a-z]+)$ ]]; do
    case ${BASH_REMATCH[1]} in
      csv | json | jsonlines | line | list | markdown) format=${BASH_REMATCH[1]} ;;
      timeout)
        [[ ${2:-} =~ ^[0-9]{1,9}$ ]] || refuse "-timeout takes a number of seconds"
        timeout=$((10#$2))
        shift
        ;;
      *) refuse "query has no option $1; see: skywatch help" ;;
    esac
    shift
  done
  (($# <= 1)) || refuse "query takes its SQL as one argument, after the options; put it in quotes"
  if (($#)); then sql=$1; elif [ -t 0 ]; then sql=''; else sql=$(cat); fi
  sql=${sql#$'\xef\xbb\xbf'}
  [[ $sql == *[![:space:]]* ]] || refuse "query needs SQL, as an argument or on standard input"
  # The CLI would take such a line as a command to itself, such as .exit or .open.
  [[ $'\n'$sql != *[$'\n\r'].* ]] ||
    refuse "query runs SQL, not dot commands; indent a line of SQL that starts with a dot"
  # It would wait for ever on the pipe that drives the CLI, where no interrupt reaches it.
  [[ $sql != *"'/dev/stdin'"* ]] || refuse "a query cannot read /dev/stdin; copy the file into the container"
  require_capture

  draft=$(mktemp -d "$run/draft.XXXXXX")
  # Named by the time, so that requests are answered in order.
  request=$run/requests/$EPOCHREALTIME-$$
  exec {lock}<"$draft"
  flock "$lock"
  printf '%s\n' "$sql" >"$draft/sql"
  echo "$format" >"$draft/format"
  mv "$draft" "$request"

  SECONDS=0
  until [ -e "$request/status" ]; do
    is_held "$run" || [ -e "$request/status" ] || refuse "the capture ended before it answered"
    ((timeout == 0 || SECONDS <= timeout)) || refuse "no answer in $timeout seconds, so the query is cancelled; see -timeout"
    nap 0.05
  done
  cat "$request/result"
  cat "$request/errors" >&2
  exit "$(<"$request/status")"
}

is_unwanted() {
  is_stopping || ! is_held "$request"
}

answer() {
  local request=$1 status=0
  : >"$run/said"
  : >"$request/result"
  run_batch is_unwanted "$(<"$request/format")" "$request/result" '.headers on' ".read '$request/sql'" || status=1
  cp "$run/said" "$request/errors"
  if ((status)) && is_stopping; then
    echo "skywatch: the query was cancelled, since the capture is stopping" >>"$request/errors"
  fi
  # All callers share one connection, and an open transaction would hold off checkpoints.
  if run_sql false ROLLBACK && ((status == 0)); then
    echo "skywatch: the transaction was left open, and has been rolled back; end it with COMMIT" >>"$request/errors"
    status=1
  fi
  run_sql false 'RESET search_path' || true
  echo "$status" >"$request/status.partial"
  mv "$request/status.partial" "$request/status"
}
