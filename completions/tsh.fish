# Tab for tsh in fish. The program works out what fits.
function _tsh
    set -l program tsh
    set -l typed (commandline --current-process --tokenize --cut-at-cursor)[1]
    string match --quiet '*/*' -- $typed; and set program (string replace --regex '^~/' $HOME/ -- $typed)
    set -l line (commandline --current-process --cut-at-cursor | string collect)
    command $program __complete fish "$line" 2>/dev/null </dev/null
end

complete --command tsh --erase
complete --command tsh --no-files --arguments '(_tsh)'
