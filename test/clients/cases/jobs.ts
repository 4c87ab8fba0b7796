import { expect } from "vitest";
import { exec } from "../../support/system.js";
import { becomes, UNTIL_TOLD } from "../shell.js";

const ASKS = `$RUN sh -c 'echo pid $$; read word; echo "<$word>"; exit 5'`;
const SLEEPS = "$RUN sh -c 'echo pid $$; exec sleep 50'";

async function suspend(sh, line) {
  const pid = await sh.launch(line);
  await sh.hasKeys();
  sh.type("\x1a");
  expect(await sh.ended()).toEqual({ shown: expect.stringContaining("Stopped"), status: 148 });
  await becomes(pid, "stopped");
  // The shell waits only for its own child, which may be a script.
  const group = (await sh.run("jobs -p")).shown.trim();
  for (const member of (await exec(["pgrep", "-g", group])).stdout.trim().split("\n"))
    await becomes(member, "stopped");
  return pid;
}

async function answerInForeground(sh) {
  await sh.enter("fg");
  await sh.sees(/\n/);
  await sh.hasKeys();
  sh.type("it\r");
  expect(await sh.ended()).toEqual({ shown: expect.stringContaining("<it>\n"), status: 5 });
}

export const JOBS = [
  {
    name: "Ctrl-Z stops the command, and fg continues it",
    async steps(sh) {
      await suspend(sh, ASKS);
      await answerInForeground(sh);
    },
  },
  {
    name: "Ctrl-Z stops a script together with its command",
    except: { sudo: "after fg it sometimes hands the terminal back to the shell" },
    async steps(sh) {
      sh.write("script", `${ASKS}; exit $?`);
      await suspend(sh, "bash script");
      await answerInForeground(sh);
    },
  },
  {
    name: "bg continues a stopped command, and after fg it can be stopped again",
    except: { "sudo -t": "it does not notice fg when it is running already" },
    async steps(sh) {
      const pid = await suspend(sh, SLEEPS);
      await sh.run("bg");
      await becomes(pid, "running");
      await sh.hasJob(/Running/);
      await sh.enter("fg");
      await sh.sees(/\n/);
      await sh.hasKeys();
      sh.type("\x1a");
      expect((await sh.ended()).status).toBe(148);
      await becomes(pid, "stopped");
    },
  },
  {
    name: "kill ends a stopped job",
    async steps(sh) {
      const pid = await suspend(sh, SLEEPS);
      await sh.run("kill %1");
      await becomes(pid, "gone");
    },
  },
  {
    name: "Ctrl-Z stops a whole pipeline, and Ctrl-C ends it",
    except: { "sudo -t": "after fg, Ctrl-C does not end it" },
    async steps(sh) {
      const pid = await sh.launch("sleep 50 | $RUN sh -c 'echo pid $$ >&2; exec sleep 50' | cat");
      sh.type("\x1a");
      expect((await sh.ended()).status).toBe(148);
      await becomes(pid, "stopped");
      await sh.enter("fg");
      await becomes(pid, "running");
      sh.type("\x03");
      expect((await sh.ended()).status).toBe(130);
      await becomes(pid, "gone");
    },
  },
  {
    name: "a command that stops itself is a stopped job",
    async steps(sh) {
      const line = "$RUN sh -c 'kill -TSTP $$; kill -STOP $$; exit 6'";
      expect(await sh.run(line)).toEqual({ shown: expect.stringContaining("Stopped"), status: 148 });
      expect((await sh.run("fg")).status).toBe(147);
      expect((await sh.run("fg")).status).toBe(6);
    },
  },
  {
    name: "a command may tidy up before it stops",
    async steps(sh) {
      const tidy = "sleep 0.1; echo tidy; trap - TSTP; kill -TSTP $$; exit 6";
      sh.write("command", `trap '${tidy}' TSTP; mkfifo $1/idle; echo pid $$; read x <> $1/idle`);
      await sh.launch("$RUN sh $DIR/command $DIR");
      await sh.hasKeys();
      sh.type("\x1a");
      expect((await sh.ended()).shown).toMatch(/tidy\n.*Stopped/s);
      expect((await sh.run("fg")).status).toBe(6);
    },
  },
  {
    name: "a command may decline to stop",
    async steps(sh) {
      sh.write(
        "command",
        `trap 'echo no; read x; exit 6' TSTP; mkfifo $1/idle; echo pid $$; read x <> $1/idle`,
      );
      await sh.launch("$RUN sh $DIR/command $DIR");
      await sh.hasKeys();
      sh.type("\x1a");
      await sh.sees(/no\n/);
      sh.type("\r");
      expect((await sh.ended()).status).toBe(6);
    },
  },
  {
    name: "in the background a command leaves the keys to the shell, and reads after fg",
    async steps(sh) {
      await sh.launch(`${ASKS} & read line; echo "shell <$line>"`);
      sh.type("mine\r");
      expect((await sh.ended()).shown).toContain("shell <mine>");
      await answerInForeground(sh);
    },
  },
  {
    name: "in the background a command that needs no keys runs to its end",
    async steps(sh) {
      const { shown, status } = await sh.run("$RUN sh -c 'echo $((6*7)); exit 4' & wait $!");
      expect([shown, status]).toEqual([expect.stringContaining("42\n"), 4]);
    },
  },
  {
    name: "in the background a command that reads or sets its terminal is stopped for that",
    only: "with -t",
    async steps(sh) {
      await sh.run(`$RUN sh -c 'read word; exit 5' &`);
      await sh.hasJob(/Stopped \(tty input\)/);
      await sh.run("$RUN sh -c 'exec stty -echo' &");
      await sh.hasJob(/Stopped \(tty output\)/);
      expect((await sh.run("fg")).status).toBe(0);
    },
  },
  {
    name: "a command that wants keys which no fg can ever give it does not stay",
    only: "with -t",
    async steps(sh) {
      sh.write("command", `echo $$ > $1/pid; ${UNTIL_TOLD}; read word < /dev/tty`);
      sh.write("pid", "");
      await sh.run("($RUN sh $DIR/command $DIR &)");
      await expect.poll(() => sh.read("pid")).toContain("\n");
      sh.write("go", "");
      await becomes(Number(sh.read("pid")), "gone");
    },
  },
  {
    name: "a shell as the command has jobs of its own, and can suspend itself",
    only: "with -t",
    async steps(sh) {
      await sh.enter(`$RUN sh -c "PS1='[status \\$?] ' INPUTRC=$INPUTRC exec bash --norc +o history"`);
      await sh.ended();
      await suspend(sh, "sh -c 'echo pid $$; exec sleep 50'");
      const whose = async () => (await sh.run("tty")).shown.trim();
      expect(await whose()).not.toBe(sh.device);
      expect((await sh.run("suspend")).shown).toContain("Stopped");
      expect(await whose()).toBe(sh.device);
      await sh.run("fg");
      expect((await sh.run("jobs")).shown).toMatch(/Stopped.*sleep 50/);
    },
  },
];
