import { expect } from "vitest";

export const STREAMS = [
  {
    name: "both outputs are shown, and the exit code comes through",
    async steps(sh) {
      const line = "$RUN sh -c 'echo out; echo err >&2; exit 255'";
      expect(await sh.run(line)).toEqual({ shown: "out\nerr\n", status: 255 });
    },
  },
  {
    name: "every byte goes through a pipeline unchanged",
    async steps(sh) {
      const line = "head -c 3000000 /dev/urandom > in; cat in | $RUN cat | cmp - in";
      expect(await sh.run(line)).toEqual({ shown: "", status: 0 });
    },
  },
  {
    name: "files keep their offsets",
    async steps(sh) {
      sh.write("in", "1\n2\n");
      await sh.run("{ echo 0; $RUN sh -c 'read n; echo \"<$n>\"'; cat; } < in > out");
      expect(sh.read("out")).toBe("0\n<1>\n2\n");
    },
  },
  {
    name: "2>&1 keeps the order",
    async steps(sh) {
      await sh.run("$RUN sh -c 'echo a; echo b >&2; echo c' > out 2>&1");
      expect(sh.read("out")).toBe("a\nb\nc\n");
    },
  },
  {
    name: "a reader that leaves ends the command by SIGPIPE, in silence",
    async steps(sh) {
      expect((await sh.run("$RUN yes | head -1 > out; echo $PIPESTATUS")).shown).toBe("141\n");
    },
  },
  {
    name: "typed lines reach the command, and Ctrl-D ends them",
    async steps(sh) {
      await sh.launch("$RUN sh -c 'echo pid $$; tr a-z A-Z'");
      await sh.hasKeys();
      sh.type("helx\x7flo\r\x04");
      expect(await sh.ended()).toEqual({ shown: expect.stringMatching(/lo\nHELLO\n$/), status: 0 });
    },
  },
  {
    name: "a command whose output is captured can ask a question",
    except: { "sudo -t": "the command's read fails at once" },
    async steps(sh) {
      await sh.launch(`answer=$($RUN sh -c 'echo pid $$ >&2; read word; echo "<$word>"'); echo $answer`);
      sh.type("true\r");
      await sh.sees(/<true>\n/);
    },
  },
  {
    name: "a closed descriptor cannot be used",
    only: "without -t",
    except: {
      peerexec: "Node opens /dev/null in its place before any of the program runs",
      sudo: "started by root, it opens /dev/null in its place",
    },
    async steps(sh) {
      const line = "$RUN sh -c 'cat || echo no input >&2; echo x || echo no output >&2' <&- >&-";
      expect((await sh.run(line)).shown).toMatch(/no input.*no output/s);
    },
  },
  {
    name: "nothing else takes the place of a closed descriptor",
    only: "without -t",
    async steps(sh) {
      await sh.run(`$RUN sh -c "cat; echo x; echo y >&2; echo ran > $DIR/out" <&- >&- 2>&-`);
      expect(sh.read("out")).toBe("ran\n");
    },
  },
];
