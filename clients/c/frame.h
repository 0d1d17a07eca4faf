/* Writes and reads a tagwire server's frames for nanopb, in the caller's buffers. It uses no heap. */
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

/* Set the first three fields and zero the rest, for each new connection. */
typedef struct {
    frame_layout layout;
    uint8_t *buffer;
    size_t capacity; /* FRAME_CAPACITY of the largest message that the server sends */
    size_t start, end;
} frame_reader;

/* The payload lies in the reader's buffer, until the reader's next call. */
typedef struct {
    uint32_t id;
    const uint8_t *payload;
    size_t size;
} frame_view;

typedef enum {
    FRAME_FOUND,    /* decode it with pb_istream_from_buffer and pb_decode */
    FRAME_NONE,     /* feed it more bytes */
    FRAME_DAMAGED,  /* some bytes were no good frame, or too large a one, and have been dropped; call again */
    FRAME_TOO_LARGE /* in FRAME_DEFAULT, which cannot find the next frame; close the connection */
} frame_status;

/* Copies in received bytes, and returns how many had room. After FRAME_NONE there is room for at least one. */
size_t frame_feed(frame_reader *reader, const uint8_t *bytes, size_t size);

/* Takes the next frame from the bytes that have been fed. */
frame_status frame_next(frame_reader *reader, frame_view *found);

#endif
