import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { becomes, UNTIL_TOLD } from "../shell.js";

/** Time for a signal that should not be sent to get through. */
const DELIVERY_MS = 200;
const LOOP = "for i in 1 2; do $RUN sh -c 'echo pid $$; exec sleep 50'; done; echo went on";

export const SIGNALS = [
  {
    name: "the shell learns which signal ended the command",
    async steps(sh) {
      expect(await sh.run("$RUN sh -c 'kill $$'")).toEqual({ shown: "Terminated\n", status: 143 });
      expect(await sh.run("$RUN sh -c 'kill -KILL $$'")).toEqual({ shown: "Killed\n", status: 137 });
      expect(await sh.run("$RUN sh -c 'exit 143'")).toEqual({ shown: "", status: 143 });
    },
  },
  {
    name: "Ctrl-C ends a loop",
    async steps(sh) {
      const pid = await sh.launch(LOOP);
      await sh.hasKeys();
      sh.type("\x03");
      expect(await sh.ended()).toEqual({ shown: expect.not.stringMatching(/pid|went on/), status: 130 });
      await becomes(pid, "gone");
    },
  },
  {
    name: "Ctrl-C ends a script",
    except: { "sudo -t": "its raw terminal keeps the key from the script" },
    async steps(sh) {
      sh.write("script", LOOP);
      await sh.launch("bash script");
      await sh.hasKeys();
      sh.type("\x03");
      expect(await sh.ended()).toEqual({ shown: expect.not.stringMatching(/pid|went on/), status: 130 });
    },
  },
  {
    name: "a script goes on if the command handles Ctrl-C",
    async steps(sh) {
      sh.write(
        "script",
        `$RUN sh -c 'trap "kill \\$!; exit 3" INT; sleep 50 & echo pid $$; wait'; echo code $?`,
      );
      await sh.launch("bash script");
      await sh.hasKeys();
      sh.type("\x03");
      expect(await sh.ended()).toEqual({ shown: expect.stringContaining("code 3\n"), status: 0 });
    },
  },
  {
    name: "Ctrl-\\ quits the command",
    async steps(sh) {
      await sh.launch("$RUN sh -c 'ulimit -c 0; echo pid $$; exec sleep 50'");
      await sh.hasKeys();
      sh.type("\x1c");
      expect(await sh.ended()).toEqual({ shown: expect.stringMatching(/Quit\n$/), status: 131 });
    },
  },
  {
    name: "a signal for the client reaches the command, which decides what follows",
    async steps(sh) {
      const names = ["HUP", "INT", "QUIT", "USR1", "USR2"];
      const traps = names.map((name) => `trap "echo got ${name}" ${name};`).join(" ");
      const idle = "mkfifo $1/idle; echo pid $$; while :; do read x; done <> $1/idle";
      sh.write("command", `${traps} trap "exit 9" TERM; ${idle}`);
      await sh.enter("$RUN sh $DIR/command $DIR & read");
      await sh.sees(/pid \d+\n/);
      sh.type("\r");
      await sh.ended();
      for (const name of names) {
        await sh.enter(`kill -${name} $!; read`);
        await sh.sees(new RegExp(`got ${name}\n`));
        sh.type("\r");
        expect((await sh.ended()).shown).not.toContain("got");
      }
      expect((await sh.run("kill $!; wait $!")).status).toBe(9);
    },
  },
  {
    name: "a hang-up ends the command",
    async steps(sh) {
      const pid = await sh.launch("$RUN sh -c 'echo pid $$; exec sleep 50'");
      await sh.hasKeys();
      sh.hangUp();
      await becomes(pid, "gone");
    },
  },
  {
    name: "Ctrl-C spares a command that a script has put in the background",
    except: { peerexec: "Node forgets that the script had it ignore SIGINT" },
    async steps(sh) {
      sh.write("command", `echo pid $$; ${UNTIL_TOLD}; echo finished > $1/out`);
      sh.write("script", "$RUN sh $DIR/command $DIR & wait");
      const pid = await sh.launch("sh script");
      sh.type("\x03");
      await sh.ended();
      await sleep(DELIVERY_MS);
      sh.write("go", "");
      await becomes(pid, "gone");
      expect(sh.read("out")).toBe("finished\n");
    },
  },
  ...["nohup $RUN sh $DIR/command $DIR", "nohup bash -c '$RUN sh $DIR/command $DIR; :'"].map((line) => ({
    name: `a command outlives a hang-up after ${line.split("$RUN")[0]}…`,
    only: "without -t",
    async steps(sh) {
      sh.write("command", `echo started; ${UNTIL_TOLD}; echo finished`);
      sh.write("nohup.out", "");
      await sh.run(`echo $$ > shell; ${line} &`);
      await expect.poll(() => sh.read("nohup.out")).toBe("started\n");
      sh.hangUp();
      await becomes(Number(sh.read("shell")), "gone");
      await sleep(DELIVERY_MS);
      sh.write("go", "");
      await expect.poll(() => sh.read("nohup.out")).toBe("started\nfinished\n");
    },
  })),
];
