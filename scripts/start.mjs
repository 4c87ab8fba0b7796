// `npm start`: says what to try, then becomes the server, so that signals reach it directly.
console.error(`Serving policy/starter.yaml, with the audit log on this terminal. Try in another one:

  npx peerexec run echo hello    # allowed
  npx peerexec run rm x          # PermissionDenied, exit 126
  npx peerexec list              # what you may run
  npx peerexec whoami            # who the server sees

Ctrl-C stops the server.
`);
process.argv.splice(2, 0, "serve", "--policy", "policy/starter.yaml");
await import("../bin/peerexec.cjs");
