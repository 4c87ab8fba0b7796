// The other end of caller.mjs.
const loading = import(process.argv[2]);

process.on("message", async ({ method, args }) => {
  try {
    process.send({ value: await (await loading)[method](...args) });
  } catch (error) {
    process.send({ error: error.message });
  }
});
process.on("disconnect", () => process.exit());
