// Version 1 of the policy file. Keys may be added; none may be removed or change its meaning.
import { about, checked, either, listOf, located, mapOf, type Read, record } from "./shapes.js";
import * as v from "./values.js";

const callers = checked(
  record({
    users: about("Names or UIDs.", listOf(located(v.account))),
    groups: about("Names or GIDs. A listed user or a member of a listed group.", listOf(located(v.account))),
    sameUser: about("The user that the server runs as.", v.flag),
    anyone: about("Every process that can reach the socket.", v.flag),
    executables: about("The caller must also be running one of these.", listOf(located(v.path), 1)),
    cgroups: about("The caller must also be in or below one of these.", listOf(v.path, 1)),
  }),
  ({ users, groups, sameUser, anyone }) =>
    !(users || groups || sameUser || anyone) && "needs users, groups, sameUser: true or anyone: true",
);

const matcher = checked(
  record({
    oneOf: about("The argument is one of these.", listOf(v.text, 1)),
    pattern: about("The whole argument matches this RE2 expression.", located(v.text)),
    under: about("The argument is an absolute path in or below one of these folders.", listOf(v.path, 1)),
    repeat: about("The last matcher may take one or more arguments.", v.flag),
    secret: about("Logs and listings show a placeholder for the argument.", v.flag),
  }),
  ({ oneOf, pattern, under }) =>
    [oneOf, pattern, under].filter(Boolean).length !== 1 && "needs exactly one of oneOf, pattern and under",
);

const matchers = checked(
  listOf(either((tree) => tree.kind === "map", matcher, located(v.text))),
  (all) =>
    all.slice(0, -1).some((one) => "repeat" in one && one.repeat) && "only the last matcher may repeat",
);

const settings = {
  runAs: about(
    'A user, UID:GID or "caller"; or a list that -u chooses from, the first being the default.',
    listOf(located(v.runAsAccount), 1),
  ),
  env: record({
    allow: about("Variables that the caller may set with -e.", listOf(located(v.variable))),
    set: about("Variables that the command gets.", mapOf(v.variable, v.text)),
  }),
  cwd: record({
    default: about("Where the command starts.", v.path),
    allow: about("Folders that -w may choose, with those below them.", listOf(v.path)),
  }),
  tty: about("Permits -t.", v.flag),
  detach: about("Permits -d.", v.flag),
  fds: about("Permits --fd.", v.flag),
  limits: record({
    timeout: about("The command is ended after this long.", v.timeout),
    memory: about("Memory for each process.", v.size),
    cpuTime: about("Processor time for each process.", v.seconds),
    openFiles: about("Open descriptors for each process.", v.count),
    fileSize: about("The largest file that the command may write.", v.size),
    concurrent: about("Commands of this rule that may run at once.", v.count),
  }),
  sandbox: record({
    read: about("Files and folders that the command may read.", listOf(v.path)),
    write: about("Files and folders that the command may write.", listOf(v.path)),
    network: about("Whether the command may use the network; false unless given.", v.flag),
  }),
  noNewPrivileges: about("Setuid files give the command no rights; true unless given.", v.flag),
};

const defaults = record(settings);

const rule = record(
  {
    name: about("Unique in the policy; audit records carry it.", v.label),
    callers: about("Who may use the rule.", callers),
    command: about("An absolute path, or a list of them.", listOf(located(v.path), 1)),
    args: about(
      'One matcher for each argument, or "any". Without it, no arguments are allowed.',
      either((tree) => tree.kind === "text" && tree.text === "any", v.choice("any"), matchers),
    ),
    sha256: about("The command's digest, or a list of accepted ones.", listOf(v.digest, 1)),
    ...settings,
  },
  ["name", "callers", "command"],
);

const test = checked(
  record(
    {
      name: v.label,
      user: about("The caller.", located(v.account)),
      groups: about("The caller's supplementary groups, in place of the user's.", listOf(located(v.account))),
      sameUser: about("The caller is the server's user.", v.flag),
      anyone: about("The caller is a user that no rule names.", v.flag),
      executable: about("What the caller is running.", v.path),
      cgroup: about("The caller's cgroup.", v.path),
      run: about("The command and its arguments.", listOf(v.text, 1)),
      runAs: about("As -u.", v.text),
      cwd: about("As -w.", v.text),
      env: about("As -e.", mapOf(v.variable, v.text)),
      tty: about("As -t.", v.flag),
      detach: about("As -d.", v.flag),
      fds: about("As --fd.", v.flag),
      timeout: about("As --timeout.", v.timeout),
      expect: v.choice("allow", "deny"),
      rule: about("The rule that must be the one to allow it.", v.label),
    },
    ["run", "expect"],
  ),
  ({ user, groups, sameUser, anyone, expect, rule }) => {
    const given = [user, sameUser, anyone].filter(Boolean).length;
    if (given > 1 || (given === 0 && !groups))
      return "needs one of user, groups, sameUser: true and anyone: true";
    return expect === "deny" && rule !== undefined && '"rule" goes with "expect: allow"';
  },
);

export const policyFile = record(
  {
    version: v.version,
    defaults: about("Settings for the rules in this file that do not give their own.", defaults),
    rules: about("The first rule that permits the whole request wins; no match denies.", listOf(rule)),
    tests: about("The policy does not load unless these pass.", listOf(test)),
  },
  ["version"],
  /^(x-|\$schema$)/,
);

export type WrittenPolicy = Read<typeof policyFile>;
export type WrittenRule = Read<typeof rule>;
export type WrittenSettings = Read<typeof defaults>;
export type WrittenTest = Read<typeof test>;
