#!/usr/bin/env bash
# Does what a page of the manual says, in the sections that are named:  run-page.sh PAGE HEADING...
#   ```sh        each line, with those that a backslash joins to it, must succeed
#   ```console   each `$ ` line must print the lines below it, where … is any text, or succeed if there are none
#   ```yaml      is saved, if its first line is a comment with a path
# It is for a guest or a private host only, and in bash because those may have no Node.
set -uo pipefail
page=$1
shift
fail() { echo "$page: $*" >&2; exit 1; }

command='' expected=()
finish() {
  [ -n "$command" ] || return 0
  echo "\$ $command"
  local said code=0 line pattern
  said=$(bash -c "$command" 2>&1 < /dev/null) || code=$?
  [ -z "$said" ] || echo "$said"
  [ ${#expected[@]} -gt 0 ] || [ $code = 0 ] || fail "\`$command\` exited $code"
  for line in "${expected[@]}"; do
    pattern=$(tr -s ' ' <<< "$line" | sed 's/[][\.*^$]/\\&/g; s/…/.*/g')
    tr -s ' ' <<< "$said" | grep -x -- "$pattern" > /dev/null || fail "\`$command\` did not print: $line"
  done
  command='' expected=()
}

for heading; do
  inside=false kind='' file='' ran=false
  while IFS= read -r line; do
    if [ -z "$kind" ]; then
      [[ $line != '## '* ]] || { [ "$line" = "## $heading" ] && inside=true || inside=false; }
      [[ $line != '```'* ]] || kind=${line#'```'}.
    elif [ "$line" = '```' ]; then
      finish
      kind='' file=''
    elif $inside; then
      case $kind$line in
        sh.*\\) command+=$line$'\n' ;;
        sh.*) command+=$line ran=true; finish ;;
        'console.$ '*) finish; command=${line#'$ '} ran=true ;;
        console.*) expected+=("$line") ;;
        'yaml.# /'*) file=${line#'# '}; : > "$file" ;;
        yaml.*) [ -z "$file" ] || printf '%s\n' "$line" >> "$file" ;;
      esac
    fi
  done < "$page"
  $ran || fail "there are no commands under \"$heading\""
done
