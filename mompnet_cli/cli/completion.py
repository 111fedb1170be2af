"""Scripts that complete commands and keys. They hold all words, so a tab starts no Python."""

from mompnet_cli.cli.commands import COMMANDS, described_keys

_OPTIONS = "--multirun --cfg --resolve --info --config-path --config-name --config-dir --help"
_WORDS = """\
_mompnet_words() {{
  case $1 in
{cases}
    *) echo "{commands}" ;;
  esac
}}
"""
# Before the = a key is offered, and after it that key's values, or else the names of files.
_SCRIPTS = {
    "bash": r"""
_mompnet() {
  local line=${COMP_LINE:0:COMP_POINT} typed word
  local current=${line##* }
  read -ra typed <<< "${line% *}"
  COMPREPLY=()
  for word in $(_mompnet_words "${typed[1]}"); do
    [[ $word == "$current"* ]] || continue
    if [[ $current == *=* ]]; then
      [[ $word == *= ]] || COMPREPLY+=("${word#*=} ")
    elif [[ $word == *= ]]; then
      COMPREPLY+=("$word")
    elif [[ $word != *=* ]]; then
      COMPREPLY+=("$word ")
    fi
  done
}
complete -o nospace -o default -F _mompnet mompnet""",
    "zsh": r"""
_mompnet() {
  local key=${PREFIX%%=*} command
  (( CURRENT > 2 )) && command=$words[2]
  local -a known=($(_mompnet_words "$command"))
  if compset -P 1 '*='; then
    compadd -- ${${(M)known:#$key=?*}#*=} || _files
  else
    compadd -S '' -- ${(M)known:#*=}
    compadd -- ${known:#*=*} || _files
  fi
}
(( $+functions[compdef] )) || { autoload -Uz compinit && compinit }
compdef _mompnet mompnet""",
}
SHELLS = tuple(_SCRIPTS)


def script(shell: str) -> str:
    def case(command: str) -> str:
        keys = described_keys(command)
        words = (f"{key.name}={value}" for key in keys for value in ("", *key.choices))
        return f'    {command}) echo "{_OPTIONS} {" ".join(words)}" ;;'

    cases = "\n".join(map(case, COMMANDS))
    return _WORDS.format(cases=cases, commands=" ".join(COMMANDS)) + _SCRIPTS[shell]
