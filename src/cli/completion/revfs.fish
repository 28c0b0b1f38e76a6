function __revfs_complete
    command revfs complete -- (commandline --current-process --cut-at-cursor | string collect) 2>/dev/null | while read --line word
        if test -z "$word"
            __fish_complete_path (commandline --current-token --cut-at-cursor)
        else
            printf '%s\n' $word
        end
    end
end

complete --command revfs --no-files --keep-order --arguments '(__revfs_complete)'
