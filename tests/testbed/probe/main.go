// Command probe runs glff's output through the libraries that will really read it.
//
//	probe gates NAME...   prints what client-go and component-base make of the environment
//	probe health SCRIPT   runs an Argo CD health check on the object on standard input
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	lua "github.com/yuin/gopher-lua"
	"k8s.io/client-go/features"
	"k8s.io/component-base/featuregate"
)

func main() {
	var result any
	err := errors.New("usage: probe gates NAME... | probe health SCRIPT")
	switch {
	case len(os.Args) > 2 && os.Args[1] == "gates":
		result, err = gates(os.Args[2:])
	case len(os.Args) == 3 && os.Args[1] == "health":
		result, err = health(os.Args[2])
	}
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(result)
	}
	if err != nil {
		log.Fatal(err)
	}
}

// gates takes the names of gates that client-go has.
func gates(names []string) (map[string]map[string]bool, error) {
	known := map[featuregate.Feature]featuregate.FeatureSpec{}
	for _, name := range names {
		known[featuregate.Feature(name)] = featuregate.FeatureSpec{PreRelease: featuregate.Beta}
	}
	parser := featuregate.NewFeatureGate()
	if err := errors.Join(parser.Add(known), parser.Set(os.Getenv("FEATURE_GATES"))); err != nil {
		return nil, err
	}
	values := map[string]map[string]bool{"clientGo": {}, "componentBase": {}}
	for _, name := range names {
		values["clientGo"][name] = features.FeatureGates().Enabled(features.Feature(name))
		values["componentBase"][name] = parser.Enabled(featuregate.Feature(name))
	}
	return values, nil
}

// health opens only the base and table libraries: Argo CD withholds the string library unless told otherwise.
func health(script string) (string, error) {
	var object any
	if err := json.NewDecoder(os.Stdin).Decode(&object); err != nil {
		return "", err
	}
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	lua.OpenBase(state)
	lua.OpenTable(state)
	state.SetGlobal("obj", toLua(state, object))
	if err := state.DoFile(script); err != nil {
		return "", err
	}
	table, ok := state.Get(-1).(*lua.LTable)
	if !ok {
		return "", fmt.Errorf("%s returned no table", script)
	}
	return table.RawGetString("status").String() + " " + table.RawGetString("message").String(), nil
}

func toLua(state *lua.LState, value any) lua.LValue {
	table := state.NewTable()
	switch value := value.(type) {
	case string:
		return lua.LString(value)
	case float64:
		return lua.LNumber(value)
	case bool:
		return lua.LBool(value)
	case []any:
		for _, item := range value {
			table.Append(toLua(state, item))
		}
	case map[string]any:
		for key, item := range value {
			table.RawSetString(key, toLua(state, item))
		}
	default:
		return lua.LNil
	}
	return table
}
