// The same programs, started directly and through the daemon.
import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { describe, expect, test } from "vitest";
import { landlockVersion } from "../../native-bindings/landlock.js";
import { authorize } from "../../src/policy/index.js";
import { begin, record } from "../exec/support.js";
import { tracedTest } from "../exec/traced.js";
import { callerWith, load, mapForWriting, OTHER, requestFor, sha256Of } from "../policy/support.js";
import { descendantsOf } from "../strangers/support.js";
import { SHELL, serve } from "../support/server.js";
import { asUser, exec, NODE, needProgram, rootTest, start, tempDir, testIf, UID } from "../support/system.js";

const env = { PATH: "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", HOME: "/" };
const SCRIPTS = {
  sh: '#!/bin/sh\necho "$0" "$@"; cat /proc/$$/comm; ls -l /proc/$$/fd | grep -c -- -tool',
  bash: '#!/usr/bin/env bash\necho "$0" "$BASH_SOURCE" "$@"; ls -l /proc/$$/fd | grep -c -- -tool; :',
  perl: '#!/usr/bin/perl -w\nprint "$0 @ARGV ", __FILE__, `cat /proc/$$/comm`, <DATA>;\n__DATA__\nend',
  python: "#!/usr/bin/env python3\nimport sys\nprint(sys.argv, sys.path[0], __file__)",
  node: `#!${NODE}\nconsole.log(process.argv[1], __dirname, process.env.NODE_OPTIONS)`,
};

function write(path, text, owner = UID) {
  fs.writeFileSync(path, text, { mode: 0o755 });
  fs.chownSync(path, owner, -1);
  return path;
}

const scriptsIn = (folder, owner?) =>
  Object.entries(SCRIPTS).map(([name, text]) => write(`${folder}/${name}-tool`, text, owner));

function compileIn(folder, owner = UID) {
  const cc = (...flags) => execFileSync("cc", ["test/fixtures/exec/self.c", ...flags]);
  cc("-DLIBRARY", "-shared", "-fPIC", "-o", `${folder}/libbeside.so`);
  cc("-o", `${folder}/program`, `-L${folder}`, "-lbeside", "-Wl,-rpath,$ORIGIN");
  fs.chownSync(`${folder}/program`, owner, -1);
  return `${folder}/program`;
}

const ruleFor = (command, rest = {}) => ({ ...SHELL, command, env: { set: env }, ...rest });
const pinning = (command, rest = {}) => ruleFor(command, { sha256: command.map(sha256Of), ...rest });
const textOf = ({ exitCode, stdout, stderr }) => ({
  code: exitCode,
  stdout: `${stdout}`,
  stderr: `${stderr}`,
});

async function serving(rule, options = {}) {
  const server = await serve({ rules: [rule], ...options });
  const client = await server.client({ serverUid: fs.statSync(server.socket).uid });
  return { server, client, run: async (command, ...args) => textOf(await client.run(command, args)) };
}

async function expectAlike(rule, args, { direct = (argv) => argv, ...options } = {}) {
  const { run } = await serving(rule, options);
  for (const command of rule.command) {
    const { code, stdout, stderr } = await exec(direct([command, ...args]), { env });
    expect(stdout + stderr, command).not.toBe("");
    expect(await run(command, ...args), command).toEqual({ code, stdout, stderr });
  }
}

const asOther = (argv) => asUser(OTHER, argv);
const withoutCapabilities = (argv) => ["setpriv", "--bounding-set=-sys_admin,-lease,-sys_ptrace", ...argv];

test("installed scripts and programs give the same output and status as from a shell", async () => {
  const names = [
    "shasum",
    "pod2man",
    "prove",
    "xzegrep",
    "zegrep",
    "ldd",
    "pg_dump",
    "service",
    "busybox",
    "awk",
  ];
  const installed = names.flatMap((name) => [`/usr/bin/${name}`, `/usr/sbin/${name}`]).filter(fs.existsSync);
  await expectAlike(ruleFor(installed), ["--version"]);
});

test("a command sees its own path, name and descriptors, also behind a symlink", async () => {
  const folder = tempDir();
  const commands = [...scriptsIn(folder), compileIn(folder)];
  const links = commands.map(
    (command, i) => fs.symlinkSync(command, `${folder}/link${i}`) ?? `${folder}/link${i}`,
  );
  await expectAlike(ruleFor([...commands, ...links]), ["a b"]);
});

testIf(landlockVersion() > 0, "needs Landlock")("so does a script in a sandbox", async () => {
  const sandbox = { read: ["/proc"], network: true };
  await expectAlike(ruleFor(scriptsIn(tempDir()).slice(0, 3), { sandbox }), []);
});

rootTest(
  "a script in a directory that its user cannot enter runs, and one that it cannot read fails aloud",
  async () => {
    const folder = tempDir();
    const [open, shut] = ["open", "shut"].map((name) =>
      write(`${folder}/${name}`, '#!/usr/bin/perl\nprint "ran"'),
    );
    fs.chmodSync(shut, 0o711);
    fs.chmodSync(folder, 0o700);
    const { run } = await serving(ruleFor([open, shut], { runAs: OTHER }));
    expect(await run(open)).toEqual({ code: 0, stdout: "ran", stderr: "" });
    await expect(run(shut)).rejects.toThrow("EACCES");
  },
);

describe("a pinned command", () => {
  rootTest("of root's is as from a shell, with its setuid bit", async () => {
    const folder = tempDir();
    fs.copyFileSync("/usr/bin/id", `${folder}/id`);
    fs.chmodSync(`${folder}/id`, 0o4755);
    const commands = [...scriptsIn(folder), compileIn(folder), `${folder}/id`];
    await expectAlike(pinning(commands, { runAs: OTHER, noNewPrivileges: false }), [], { direct: asOther });
  });

  rootTest(
    "of another user's is as from a shell in a directory of root's, also without capabilities",
    async () => {
      const folder = tempDir();
      const rule = pinning([...scriptsIn(folder, OTHER), compileIn(folder, OTHER)], { runAs: OTHER });
      await expectAlike(rule, ["x"], { direct: asOther, wrap: withoutCapabilities });
    },
  );

  /** The owner is not root, whoever runs the test. */
  const OWNER = UID || OTHER;
  function ownFolder() {
    const folder = tempDir();
    fs.chownSync(folder, OWNER, -1);
    return folder;
  }

  test("in a directory of another user's still runs, and finds the files beside it", async () => {
    needProgram("/usr/bin/python3");
    const folder = ownFolder();
    const [sh, bash, perl, python, node] = scriptsIn(folder, OWNER);
    const seeker = write(`${folder}/seeker`, '#!/bin/sh\nreadlink -f "$0"', OWNER);
    const program = compileIn(folder, OWNER);
    const { run } = await serving(pinning([sh, bash, perl, python, node, seeker, program], { runAs: OWNER }));
    for (const script of [sh, bash, perl, python, node])
      expect(await run(script)).toEqual({ code: 0, stdout: expect.stringContaining("/dev/fd/"), stderr: "" });
    expect((await run(python)).stdout).toContain(folder);
    expect((await run(seeker)).stdout).toBe(`${seeker}\n`);
    expect((await run(program)).stdout).toContain(`argv0=${program} exe=${program} origin=beside`);
  });

  // A shell reads on only after the first lines have run.
  const LAZY = `#!/bin/bash\necho waiting; read\n${"#\n".repeat(9000)}echo good\n`;
  async function waiting(client, path) {
    const running = client.spawn(path);
    const output = record(running.stdout);
    await expect.poll(output).toBe("waiting\n");
    return { running, output };
  }

  const tamperings = {
    rewritten: (path) => fs.promises.writeFile(path, LAZY.replace("good", "evil"), { flag: "r+" }),
    emptied: (path) => fs.closeSync(fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_TRUNC)),
  };
  const daemons = {
    "root without capabilities": () => ({ wrap: withoutCapabilities, dir: tempDir() }),
    "the file's owner": () => ({ wrap: asOther, dir: ownFolder() }),
  };

  for (const [user, options] of Object.entries(daemons)) {
    rootTest(
      `is killed if it is rewritten or emptied while it runs, under a daemon that is ${user}`,
      async () => {
        const cases = [tempDir, ownFolder].flatMap((folder) =>
          Object.values(tamperings).map((tamper) => [write(`${folder()}/lazy`, LAZY, OWNER), tamper]),
        );
        const { client } = await serving(
          pinning(
            cases.map(([path]) => path),
            { runAs: OWNER },
          ),
          options(),
        );
        for (const [path, tamper] of cases) {
          const { running, output } = await waiting(client, path);
          await tamper(path);
          running.stdin.end("\n");
          expect([(await running.result).signal, output()]).toEqual(["SIGKILL", "waiting\n"]);
        }
      },
    );
  }

  test("is not what its owner puts in its place after the check, whichever interpreter opens it", async () => {
    const folder = ownFolder();
    // Each interpreter starts only once the swap is done.
    const paths = Object.entries({ sh: "/bin/sh", perl: "/usr/bin/perl", node: NODE }).map(([name, real]) => {
      write(
        `${folder}/${name}`,
        `#!/bin/sh\nmv ${folder}/${name}.evil ${folder}/${name}.tool; exec ${real} "$@"`,
      );
      const say = { sh: "echo WORD", perl: 'print "WORD\\n"', node: 'console.log("WORD")' }[name];
      const text = (word) => `#!${folder}/${name}\n${say.replace("WORD", word)}`;
      write(`${folder}/${name}.evil`, text("evil"), OWNER);
      return write(`${folder}/${name}.tool`, text("good"), OWNER);
    });
    const { run } = await serving(pinning(paths, { runAs: OWNER }));
    for (const path of paths) {
      expect(await run(path)).toEqual({ code: 0, stdout: "good\n", stderr: "" });
      await expect(run(path)).rejects.toThrow("pinned sha256");
    }
  });

  test("does not start if it is rewritten between the check and the start", async () => {
    const path = write(`${ownFolder()}/lazy`, LAZY, OWNER);
    const policy = await load({ command: path, sha256: sha256Of(path), runAs: OWNER });
    const { grant, file } = await authorize(policy, callerWith(), requestFor([path]));
    // This breaks the lease, and does not wait for its end.
    expect(() => fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_NONBLOCK)).toThrow("EAGAIN");
    await expect(begin([path], { commandFd: file.fd, hold: grant.hold })).rejects.toThrow("ETXTBSY");
    fs.closeSync(file.fd);
  });

  tracedTest("costs the daemon nothing if it is opened for writing while the command starts", async () => {
    const [path, trace] = [write(`${ownFolder()}/lazy`, LAZY, OWNER), `${tempDir()}/trace`];
    const { server, run } = await serving(pinning([path], { runAs: OWNER }));
    await run(path);
    const launchers = descendantsOf(server.pid).map((pid) => `-p${pid}`);
    const slowly = ["-f", "-P", path, "--trace=fcntl", "--inject=fcntl:delay_exit=300ms"];
    const tracer = start(["strace", "-o", trace, ...slowly, ...launchers]);
    await expect
      .poll(() => tracer.stderr.match(/attached/g)?.length)
      .toBeGreaterThanOrEqual(launchers.length);
    const starting = run(path).catch(() => {});
    await expect.poll(() => fs.readFileSync(trace, "latin1")).toContain("F_SETSIG, SIGKILL");
    await fs.promises.appendFile(path, "");
    await starting;
    expect((await run(path)).stdout).toBe("waiting\ngood\n");
  });

  test("can be written again once it has run", async () => {
    const path = write(`${ownFolder()}/lazy`, LAZY, OWNER);
    const { run } = await serving(pinning([path], { runAs: OWNER }));
    expect((await run(path)).stdout).toBe("waiting\ngood\n");
    fs.closeSync(fs.openSync(path, fs.constants.O_WRONLY | fs.constants.O_NONBLOCK));
  });

  test("does not start while it is mapped for writing", async () => {
    const path = write(`${ownFolder()}/lazy`, LAZY, OWNER);
    const { run } = await serving(pinning([path], { runAs: OWNER }));
    await mapForWriting([path]).ready();
    await expect(run(path)).rejects.toThrow("it is open for writing");
  });

  rootTest("runs as a copy on overlayfs, as in a container, or says why it cannot", async () => {
    const [lower, upper, work, top] = [tempDir(), tempDir(), tempDir(), tempDir()];
    write(`${upper}/lazy`, LAZY, OWNER);
    write(`${upper}/seeker`, '#!/bin/sh\ncd "$(dirname "$(readlink -f "$0")")"', OWNER);
    for (const name of ["echo", "setuid", "private"])
      write(`${upper}/${name}`, fs.readFileSync("/bin/echo"), OWNER);
    fs.chmodSync(`${upper}/setuid`, 0o4755);
    fs.chmodSync(`${upper}/private`, 0o655);
    const files = fs.readdirSync(upper);
    const rule = ruleFor(
      files.map((name) => `${top}/${name}`),
      {
        sha256: files.map((name) => sha256Of(`${upper}/${name}`)),
        runAs: OWNER,
        ...(landlockVersion() > 0 && { sandbox: { network: true } }),
      },
    );
    const mount = `mount -t overlay -o lowerdir=${lower},upperdir=${upper},workdir=${work} overlay ${top}`;
    const wrap = (argv) => [
      "unshare",
      "--mount",
      "sh",
      "-ec",
      `${mount}; exec "$@"`,
      "sh",
      ...withoutCapabilities(argv),
    ];
    const { server, client, run } = await serving(rule, { wrap });
    expect((await run(`${top}/echo`, "ran")).stdout).toBe("ran\n");
    await expect(run(`${top}/seeker`)).rejects.toThrow("cannot find its own directory");
    await expect(run(`${top}/setuid`)).rejects.toThrow("would lose its privileges");
    await expect(run(`${top}/private`)).rejects.toThrow("EACCES");

    const mapper = mapForWriting([`/proc/${server.pid}/root${top}/lazy`]);
    await mapper.ready();
    const { running, output } = await waiting(client, `${top}/lazy`);
    await mapper.replace("good", "evil");
    running.stdin.end("\n");
    await expect.poll(output).toBe("waiting\ngood\n");
    await expect(run(`${top}/lazy`)).rejects.toThrow("pinned sha256");
    await expect.poll(async () => (await server.descriptors()).join()).not.toMatch(/memfd|lazy/);
  });
});
