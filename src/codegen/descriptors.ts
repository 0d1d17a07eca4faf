// The messages of the protoc plugin protocol, which tagwire both answers and uses to run ts-proto.
import { createRequire } from 'node:module';
import protobuf from 'protobufjs';

export function pluginProtocol(): { request: protobuf.Type; response: protobuf.Type } {
  const load = createRequire(import.meta.url);
  const root = protobuf.Root.fromJSON(load('protobufjs/google/protobuf/descriptor.json'));
  const { compiler } = load('protobufjs/google/protobuf/compiler/plugin.json').nested.google.nested.protobuf.nested;
  root.define('google.protobuf').addJSON({ compiler });
  root.resolveAll();
  const [request, response] = ['Request', 'Response'].map((name) =>
    root.lookupType(`.google.protobuf.compiler.CodeGenerator${name}`),
  );
  return { request, response };
}
