/* Frames a nanopb message for a tagwire server, in the caller's buffer. It uses no heap. */
#ifndef TAGWIRE_FRAME_H
#define TAGWIRE_FRAME_H

#include <pb.h>

/* Each comment gives the server's --layout. */
typedef enum {
    FRAME_DEFAULT, /* len:u32be,type:u32be */
    FRAME_CRC,     /* 0xa55a,type:u8,len:u16le,payload,crc:u16le=crc16-ccitt-false@type..payload */
    FRAME_COBS     /* cobs,type:u8,payload,crc:u16be=crc16-ccitt-false */
} frame_layout;

/* Enough room for a payload of this size, in any of them. */
#define FRAME_CAPACITY(payload_size) ((payload_size) + (payload_size) / 254 + 8)

/* Returns the frame's size, or 0 if the message, its length or its id does not fit. */
size_t frame_encode(frame_layout layout, uint32_t id, const pb_msgdesc_t *fields, const void *message, uint8_t *buffer,
                    size_t capacity);

#endif
