// Reports one sighting with Google's protobuf runtime and a socket, in a Call that the server answers: send [PORT]
package main

import (
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"time"

	"google.golang.org/protobuf/proto"

	"tagwire/kotancode"
	tagwire "tagwire/v1"
)

const (
	callID        = 0xFFFF0000
	resultID      = 0xFFFF0001
	maxFrameBytes = 4<<20 + 32
)

func writeFrame(w io.Writer, typeID uint32, message proto.Message) error {
	frame, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, 8), message)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-8))
	binary.BigEndian.PutUint32(frame[4:], typeID)
	_, err = w.Write(frame)
	return err
}

func readFrame(r io.Reader) (typeID uint32, payload []byte, err error) {
	var header struct{ Size, TypeID uint32 }
	if err := binary.Read(r, binary.BigEndian, &header); err != nil {
		return 0, nil, err
	}
	if header.Size > maxFrameBytes {
		return 0, nil, fmt.Errorf("a frame of %d bytes is too large", header.Size)
	}
	payload = make([]byte, header.Size)
	_, err = io.ReadFull(r, payload)
	return header.TypeID, payload, err
}

// call sends one message and waits for its outcome. With several calls in flight, match each Result by its CallId.
func call(conn net.Conn, message proto.Message) error {
	typeID := proto.GetExtension(message.ProtoReflect().Descriptor().Options(), tagwire.E_Id).(uint32)
	payload, err := proto.Marshal(message)
	if err != nil {
		return err
	}
	if err := writeFrame(conn, callID, &tagwire.Call{CallId: 1, TypeId: typeID, Payload: payload}); err != nil {
		return err
	}
	for {
		id, payload, err := readFrame(conn)
		if err != nil {
			return fmt.Errorf("no answer came: %w", err)
		}
		if id != resultID {
			continue
		}
		var result tagwire.Result
		if err := proto.Unmarshal(payload, &result); err != nil {
			return err
		}
		if result.Error != nil {
			return fmt.Errorf("the server failed the sighting: %s", result.Error.Message)
		}
		if !result.More {
			return nil
		}
	}
}

func main() {
	log.SetFlags(0)
	port := "9999"
	if len(os.Args) > 1 {
		port = os.Args[1]
	}
	conn, err := net.DialTimeout("tcp", net.JoinHostPort("localhost", port), 10*time.Second)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	conn.SetDeadline(time.Now().Add(10 * time.Second))

	err = call(conn, &kotancode.ZombieSighting{
		Name:        proto.String("Kevin"),
		Longitude:   proto.Float64(-71.0589),
		Latitude:    proto.Float64(42.3601),
		Description: proto.String("Seen from Go"),
		ZombieType:  kotancode.ZombieType_FAST.Enum(),
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("the server handled 1 sighting")
}
