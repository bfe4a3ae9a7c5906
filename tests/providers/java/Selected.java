import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import dev.openfeature.contrib.providers.flagd.FlagdProvider;
import dev.openfeature.sdk.ImmutableContext;
import dev.openfeature.sdk.OpenFeatureAPI;
import java.io.IOException;

/**
 * Prints each flag's answer for each user, by OpenFeature's Java provider.
 *
 * <p>Standard input is {"flags": [...], "users": [...]}. A user is a string, a number, or null for none.
 */
final class Selected {
    static boolean isOn(String flag, String userId) {
        return OpenFeatureAPI.getInstance().getClient().getBooleanValue(flag, false, new ImmutableContext(userId));
    }

    public static void main(String[] arguments) throws IOException {
        ObjectMapper mapper = new ObjectMapper();
        JsonNode question = mapper.readTree(System.in);
        OpenFeatureAPI.getInstance().setProviderAndWait(new FlagdProvider());
        ObjectNode answers = mapper.createObjectNode();
        for (JsonNode flag : question.get("flags")) {
            ArrayNode row = answers.putArray(flag.asText());
            for (JsonNode user : question.get("users")) {
                row.add(isOn(flag.asText(), user.isNull() ? null : user.asText()));
            }
        }
        System.out.println(answers);
        System.exit(0);
    }
}
