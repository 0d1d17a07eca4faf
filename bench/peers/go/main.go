// A goroutine for each connection reads and decodes; each type has a channel, and a goroutine that handles it.
package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"runtime/debug"
	"sync/atomic"
	"syscall"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

const maxFrameBytes = 4 << 20

// A route decodes a payload, and sends it to its type's channel.
type route func(payload []byte) error

var count, weight atomic.Int64

func newRoute[M proto.Message](create func() M, weigh func(M) int) route {
	channel := make(chan M, 1024)
	go func() {
		var handled, sum int64
		for message := range channel {
			handled++
			sum += int64(weigh(message))
			// Totals are published when the channel runs dry, to keep atomics off each message's path.
			if len(channel) == 0 {
				weight.Add(sum)
				count.Add(handled)
				handled, sum = 0, 0
			}
		}
	}()
	return func(payload []byte) error {
		message := create()
		if err := proto.Unmarshal(payload, message); err != nil {
			return err
		}
		channel <- message
		return nil
	}
}

func one(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

type weighted interface {
	proto.Message
	GetWeight() uint32
}

func routesFor(workload string) (routes []route) {
	switch workload {
	case "sightings":
		return []route{newRoute(func() *ZombieSighting { return new(ZombieSighting) }, func(s *ZombieSighting) int {
			return int(s.GetZombieType()) + one(s.GetLatitude() > s.GetLongitude()) +
				one(s.GetName() != "") + one(s.GetDescription() != "")
		})}
	case "telemetry":
		return []route{newRoute(func() *Telemetry { return new(Telemetry) }, func(t *Telemetry) int {
			return int(t.Samples[len(t.Samples)-1].Sensor+t.Counters[0]) + len(t.Tags)
		})}
	case "blobs":
		return []route{newRoute(func() *Blob { return new(Blob) }, func(b *Blob) int { return len(b.Data) })}
	}
	for id := 1; id <= 20; id++ {
		kind, err := protoregistry.GlobalTypes.FindMessageByName(protoreflect.FullName(fmt.Sprint(workload, ".Kind", id)))
		if err != nil {
			log.Fatal(err)
		}
		routes = append(routes, newRoute(
			func() weighted { return kind.New().Interface().(weighted) },
			func(m weighted) int { return int(m.GetWeight()) }))
	}
	return routes
}

func serve(connection net.Conn, routes []route) error {
	defer connection.Close()
	reader := bufio.NewReaderSize(connection, 256<<10)
	for {
		header, err := reader.Peek(8)
		if err != nil {
			return err
		}
		size, id := int(binary.BigEndian.Uint32(header)), int(binary.BigEndian.Uint32(header[4:]))
		if size > maxFrameBytes || id < 1 || id > len(routes) {
			return fmt.Errorf("bad header %x", header)
		}
		if 8+size > reader.Size() {
			reader = bufio.NewReaderSize(reader, 8+size)
		}
		frame, err := reader.Peek(8 + size)
		if err != nil {
			return err
		}
		if err := routes[id-1](frame[8:]); err != nil {
			return err
		}
		reader.Discard(len(frame))
	}
}

func main() {
	// With a heap this small, the default setting would collect every few megabytes.
	debug.SetGCPercent(400)
	routes := routesFor(os.Args[1])
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		for {
			connection, err := listener.Accept()
			if err != nil {
				log.Fatal(err)
			}
			go func() {
				if err := serve(connection, routes); err != io.EOF {
					log.Print(err)
				}
			}()
		}
	}()
	fmt.Printf("{\"port\":%d}\n", listener.Addr().(*net.TCPAddr).Port)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var usage syscall.Rusage
		syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		cpu := float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
		fmt.Printf("{\"count\":%d,\"weight\":%d,\"cpu\":%f}\n", count.Load(), weight.Load(), cpu)
	}
}
