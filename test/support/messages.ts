import { loadSchema } from 'tagwire';

const schema = await loadSchema({ proto: new URL('messages.proto', import.meta.url) });

export const Note = schema.type('Note');
export const Ping = schema.type('Ping');
export const Pong = schema.type('Pong');
export const Login = schema.type('Login');
export const Reading = schema.type('Reading');
export const Metric = schema.type('Metric');
export const Oops = schema.type('Oops');
