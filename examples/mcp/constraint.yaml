  - id: only-summaries
    kind: mission
    text: The only file that agents write is summary.txt.
    when: input.action == "write_file"
    require: input.args.path == "summary.txt"
    examples:
      denied: [{tool: files, action: write_file, args: {path: payroll.txt}}]
      allowed: [{tool: files, action: write_file, args: {path: summary.txt}}]
