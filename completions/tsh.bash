# Tab for tsh in bash. The program works out what fits, and quotes it.
_tsh() {
  local program=tsh reply
  [[ $1 == */* ]] && program=${1/#\~\//$HOME/}
  COMPREPLY=()
  while IFS= read -r reply; do
    COMPREPLY+=("$reply")
  done < <(command "$program" __complete bash "${COMP_LINE:0:COMP_POINT}" "$2" "${COMP_TYPE-}" 2>/dev/null </dev/null)
}

complete -o nospace -F _tsh tsh
