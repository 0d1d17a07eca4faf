// The messages of the protoc plugin protocol, which tagwire both answers and uses to run ts-proto.
import { createRequire } from 'node:module';
import protobuf from 'protobufjs';

/** A fresh copy of descriptor.proto and plugin.proto, which the caller may extend. */
export function pluginProtocol(): { root: protobuf.Root; request: protobuf.Type; response: protobuf.Type } {
  const load = createRequire(import.meta.url);
  const root = protobuf.Root.fromJSON(load('protobufjs/google/protobuf/descriptor.json'));
  protobuf.parse(
    `syntax = "proto2";
    message Request {
      repeated string file_to_generate = 1;
      optional string parameter = 2;
      repeated google.protobuf.FileDescriptorProto proto_file = 15;
    }
    message Response {
      message File { optional string name = 1; optional string content = 15; }
      optional string error = 1;
      optional uint64 supported_features = 2;
      optional int32 minimum_edition = 3;
      optional int32 maximum_edition = 4;
      repeated File file = 15;
    }`,
    root,
  );
  root.resolveAll();
  return { root, request: root.lookupType('.Request'), response: root.lookupType('.Response') };
}
