// The messages of the protoc plugin protocol, which tagwire both answers and uses to run ts-proto.
import { createRequire } from 'node:module';
import protobuf from 'protobufjs';

/** Field numbers in descriptor.proto, which make up the path of a comment. */
export const PATH = { message: 4, enum: 5, field: 2, value: 2, nestedMessage: 3, nestedEnum: 4, oneof: 8 } as const;

/** A fresh copy of descriptor.proto and plugin.proto, which the caller may extend. */
export function pluginProtocol(): { root: protobuf.Root; request: protobuf.Type; response: protobuf.Type } {
  const load = createRequire(import.meta.url);
  const root = protobuf.Root.fromJSON(load('protobufjs/google/protobuf/descriptor.json'));
  const { compiler } = load('protobufjs/google/protobuf/compiler/plugin.json').nested.google.nested.protobuf.nested;
  root.define('google.protobuf').addJSON({ compiler });
  root.resolveAll();
  const [request, response] = ['Request', 'Response'].map((name) =>
    root.lookupType(`.google.protobuf.compiler.CodeGenerator${name}`),
  );
  return { root, request, response };
}
