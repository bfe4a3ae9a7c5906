// Checks a file against flagd's schema, then prints the users for whom each flag is on, by OpenFeature's Go provider.
//
// Standard input is {"flags": [...], "users": [...]}. An empty user stands for no targeting key.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"

	schemas "github.com/open-feature/flagd-schemas/json"
	flagd "github.com/open-feature/go-sdk-contrib/providers/flagd/pkg"
	"github.com/open-feature/go-sdk/openfeature"
	"github.com/xeipuuv/gojsonschema"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func validate(path string) {
	loader := gojsonschema.NewSchemaLoader()
	check(loader.AddSchemas(gojsonschema.NewStringLoader(schemas.TargetingSchema)))
	schema := must(loader.Compile(gojsonschema.NewStringLoader(schemas.FlagSchema)))
	result := must(schema.Validate(gojsonschema.NewBytesLoader(must(os.ReadFile(path)))))
	if !result.Valid() {
		log.Fatal("not valid by flagd's schema: ", result.Errors())
	}
}

func main() {
	validate(os.Getenv("FLAGD_OFFLINE_FLAG_SOURCE_PATH"))
	var question struct{ Flags, Users []string }
	check(json.NewDecoder(os.Stdin).Decode(&question))
	check(openfeature.SetProviderAndWait(must(flagd.NewProvider())))
	client := openfeature.NewDefaultClient()

	selected := map[string][]string{}
	for _, flag := range question.Flags {
		selected[flag] = []string{}
		for _, user := range question.Users {
			if must(client.BooleanValue(context.Background(), flag, false, openfeature.NewEvaluationContext(user, nil))) {
				selected[flag] = append(selected[flag], user)
			}
		}
	}
	check(json.NewEncoder(os.Stdout).Encode(selected))
}
