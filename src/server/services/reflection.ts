// The official reflection service, loaded by its first call: most daemons never get one.
import { createRequire } from "node:module";
import type { MethodDefinition, Server, ServerDuplexStream } from "@grpc/grpc-js";
import { DESCRIPTORS } from "../../wire/gen/descriptors.js";

type Call = ServerDuplexStream<object, object>;
type Method = MethodDefinition<object, object> & { readonly handle: (call: Call) => void };
type Library = typeof import("@grpc/reflection");

const METHOD = "ServerReflectionInfo";

function loadMethods(): Map<string, Method> {
  const { ReflectionService }: Library = createRequire(import.meta.url)("@grpc/reflection");
  const fileDescriptorProtos = DESCRIPTORS.map((text) => Buffer.from(text, "base64"));
  const methods = new Map<string, Method>();
  new ReflectionService({
    files: { format: "Protocol Buffer 3 EnumDescriptorProto", type: {}, fileDescriptorProtos },
  }).addToServer({
    addService(service, handlers): void {
      const method = { ...service[METHOD], handle: handlers[METHOD] } as Method;
      methods.set(method.path, method);
    },
  });
  return methods;
}

export function addReflection(server: Server): void {
  let methods: Map<string, Method> | undefined;
  for (const version of ["v1", "v1alpha"]) {
    const path = `/grpc.reflection.${version}.ServerReflection/${METHOD}`;
    const method = (): Method => {
      methods ??= loadMethods();
      return methods.get(path) as Method;
    };
    const handle = (call: Call): void => {
      method().handle(call);
      // The library would queue answers without end for a client that asks and never reads.
      call.on("data", () => call.writableNeedDrain && call.pause());
      call.on("drain", () => call.resume());
    };
    const serialize = (response: object): Buffer => method().responseSerialize(response);
    server.register(path, handle, serialize, (bytes: Buffer) => method().requestDeserialize(bytes), "bidi");
  }
}
